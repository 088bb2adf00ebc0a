"""Alerts and change probabilities, as files for spreadsheets, ObsPy, MNE and NumPy.

`findings` gathers the messages, from a run of the engine or from a saved file. `tables`, `quakeml`
and `annotations` are the formats, and `outputs` writes those that were asked for.
"""

from .findings import Findings
from .outputs import Exports

__all__ = ["Exports", "Findings"]
