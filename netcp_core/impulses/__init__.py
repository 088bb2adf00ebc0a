"""How a leader's change raises its follower's hazard, the chance of a change in a tick.

`base` says what a family of impulses must give, and `listed` names the families. Other code asks a
family's `Traits` or calls it through `kernels`, and never asks which family it is.
"""
