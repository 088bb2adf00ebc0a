"""How well alerts match a table of known onsets."""

from .picks import Pick, read_picks
from .runs import cases, score_onsets, score_recordings, score_saved
from .score import Rules, Score

__all__ = [
    "Pick",
    "Rules",
    "Score",
    "cases",
    "read_picks",
    "score_onsets",
    "score_recordings",
    "score_saved",
]
