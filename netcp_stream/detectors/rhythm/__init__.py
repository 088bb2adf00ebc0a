"""The detector of `eeg`: a new rhythm that lasts, or a fall into fast activity.

`spectra` measures the last two seconds' spectrum twice a second and learns the usual one, `ridges`
follows whatever stands out of it from frame to frame, and `detector` drives the two.
"""
