"""Packets and onsets in, messages out, with no I/O and no clock but the data's.

The way through is one-way. The `frontend` turns input into `steps`: samples in its `sample_feed`
(`roster`, `timeline`, `quorum`, the detector and `health`), and onsets in its `onset_feed`.
`analysis` turns steps into messages, with the window and its alerts. `engine` joins the two.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
