"""How well alerts match a table of known onsets."""

from .picks import KnownOnset, read_picks
from .score import Rules, Score, cases, score_onsets, score_recordings, score_saved

__all__ = [
    "KnownOnset",
    "Rules",
    "Score",
    "cases",
    "read_picks",
    "score_onsets",
    "score_recordings",
    "score_saved",
]
