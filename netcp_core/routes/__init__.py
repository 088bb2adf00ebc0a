"""Routes: cascades that a hidden source sets off, each along one of several paths.

`table` defines the model. `learning` and `geometry` make routes, from onsets and from positions.
`tracker` follows cascades as their onsets arrive, and `outlook` says what they will reach next.
`driving` gives the hazard that they add at a channel, for the window's sweeps.
"""
