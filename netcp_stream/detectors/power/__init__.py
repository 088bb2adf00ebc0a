"""The detector of `seismic`: a rise in band power, at any of three time scales.

`filters` turns samples into the power of each band in each step, and learns the noise. `triggers`
looks in that for pulses, arrivals and swells, and `detector` drives the two. `state` has the
tunable values and what is kept of a channel.
"""
