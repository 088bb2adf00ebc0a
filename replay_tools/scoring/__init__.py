"""How well alerts match a table of known onsets."""

from .exceedances import ExceedanceScore
from .magnitudes import MagnitudeScore, read_catalogue
from .picks import KnownOnset, read_picks
from .score import Rules, Score, cases, score_onsets, score_recordings, score_saved

__all__ = [
    "ExceedanceScore",
    "KnownOnset",
    "MagnitudeScore",
    "Rules",
    "Score",
    "cases",
    "read_catalogue",
    "read_picks",
    "score_onsets",
    "score_recordings",
    "score_saved",
]
