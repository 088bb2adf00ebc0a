"""The change-point filter of `seismic` and `eeg`: a lasting rise in whitened band power.

`whitening` turns samples into the power of each band in each step, `scan` scores every recent
step as an onset, `describe` times and sizes the best one, and `finder` drives the three.
"""
