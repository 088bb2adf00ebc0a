"""The detector of `process`: steps, turns, changes of spread, switches of state and showers.

`stepping` takes a channel through its samples. `readings` tells what kind of channel it is, and
takes holes and spikes out of its values, and what `wraps` and `cycles` explain. `splits` scores
each place where a measurement's segment could end, against its `noise`. `changes` begins, follows
and reports the changes of every kind of channel, and `swings` the readings that stand out.
`state` has the tunable values and what is kept of a channel.
"""
