"""The change-point filter of `process`: a step in level or in variance.

`splits` fits the segment model to a channel's latest values, and `finder` drives it.
"""
