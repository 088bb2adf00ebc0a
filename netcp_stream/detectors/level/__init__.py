"""The detector of `process`: steps, turns, changes of spread, switches of state and showers.

`kernel` takes a channel through its samples. `runs` tells what kind of channel it is, and
`readings` keeps its values clear of `cycles`, holes and wild ones. A `discrete` channel has no
noise. For a `measured` one, `splits` scores each place where its segment could end under its
`noise`, and `judge` chooses. Either way, `moves` follows the change and reports it.
"""
