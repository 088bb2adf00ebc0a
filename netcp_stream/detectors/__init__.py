"""Detectors turn one kind of signal into the tick statistics that the window and the fit run on.

`base` has the interface, and `registry` finds a detector by name. `power`, `rhythm`, `level` and
`raw` come with NetCP, and `picker` makes one from a plain class that returns onsets.
"""
