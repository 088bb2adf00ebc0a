"""Routes: cascades that a hidden source sets off, each along one of several paths.

`table` defines the model, and `tuning` holds every value that was chosen by hand.

    live:  `hypotheses`, on `likelihood` -> `associator` -> `forecast`, `amplitudes`, `hazard`
    place: `medium` -> `grid` of routes, and `sources` -> `locating`
    fit:   `history` -> `learning` -> `variants` -> `fitting`, which also calibrates
"""
