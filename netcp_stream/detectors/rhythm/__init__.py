"""The detector of `eeg`: a new rhythm that lasts, or a fall into fast activity.

`spectra` measures the last two seconds' spectrum twice a second, learns the baseline and scores
what stands out of it. `detector` follows that from frame to frame. `state` has the tunable values
and what is kept of a channel.
"""
