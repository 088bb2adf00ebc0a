"""Learns `Delayed` edges from onset evidence, one follower at a time.

A leader's likely onsets are taken as known, and a follower's doubtful ones are summed over. The
posterior is then a product over followers, so each is sampled apart from the others, for as long
as it needs. `onsets` reads the evidence and settles which way a pair may be linked, `follower`
reduces one channel's data to lists of lags, and `cells` is the grid of an edge's parameters.
`sweep` has the moves, `chains` runs them for one follower, and `fitting` puts it all together.
"""
