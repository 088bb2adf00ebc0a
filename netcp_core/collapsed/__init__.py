"""The sweep that learns a `Delayed` graph from onset evidence, with changes summed out.

A tight edge lines its follower's doubtful onsets up with its leader's, and then no rival edge fits
them. So here a channel's leaders are redrawn with its own changes summed over (`marginal`), and
only afterwards are the changes drawn. `hand_over` does the same for the leaders' changes. One
leader can have several delays, each narrow, so edges are proposed from clusters of observed lags
and from where the chain has been (`proposals`, `moves`). `sweep` puts these together.
"""
