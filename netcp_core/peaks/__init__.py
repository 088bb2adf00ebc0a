"""How far a slow channel will go, up or down, within a horizon.

Forecasts are quantiles of that peak and know no thresholds, so one forecast serves any threshold.
`course` keeps a channel's recent readings. `trend` forecasts from those alone, with no fit.
`regression` forecasts from its leaders' too, with a model that `learning` fits.
"""
