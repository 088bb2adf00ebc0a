"""The detector of `seismic`: a rise in band power, at any of three time scales.

`filters` turns samples into the power of each band in each step, and `noise` learns what is usual.
Then `pulses` looks for a rise that is over in a twentieth of a second, `arrivals` for one that is
sudden and lasts, and `swells` for one that takes many seconds. `lasting` holds their findings back
for a minimum duration, and `detector` drives them all.
"""
