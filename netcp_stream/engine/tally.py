"""Counts of what the engine did, and of all that it dropped or repaired."""

import logging
from collections import Counter

log = logging.getLogger("netcp_stream.engine")

_REPLAY_HINT = "If this is a recording played again, `netcp replay --restamp` gives it new times"

WORK = ("samples", "onsets", "hops", "sweeps", "sweeps_shed", "probabilities_shed", "gaps")

# One count is one channel's part of one packet.
REFUSALS = {
    "channel_limit": "refused a channel past the max_channels limit",
    "rate_too_low": "refused a channel that is sampled too slowly for this preset",
    "too_long": "refused a packet that spans too much time",
    "bad_time": "refused a packet whose time or rate cannot be represented",
    "onset_for_samples": "refused an onset for a channel that sends samples",
    "forwarded": "refused samples of a channel whose picks come from a forwarder",
    "worker_died": "lost packets, because their worker had died",
    "onset_unsupported": "refused an onset, which cannot share a window with the raw detector",
}
FAULTS = {
    "duplicate": f"dropped data that had already been received. {_REPLAY_HINT}",
    "old": f"dropped data for a time already done, so it raises nothing. {_REPLAY_HINT}",
    "conflict": "got other values for a time already received, and kept the first",
    "late": "dropped samples that came after the reorder horizon",
    "stray": "dropped a packet dated far ahead of its neighbours",
    "reordered": "put packets back in order",
    "clock_step": "followed a clock that stepped back",
    "rate_change": "restarted a channel whose sample rate changed",
    "non_finite": "took samples that are NaN, infinite or a code as missing",
    "no_value_code": "took a number for a code that means no value",
    "merged": "dropped an onset that was closer to another than the preset's min_gap",
    "onset_ahead": "kept an onset out of the network's time, of which it is far ahead",
    "no_position": "found no position for a channel in the list of stations",
    "detector_error": "the plug-in detector raised an exception",
    "detector_stall": "the plug-in detector stalled, so this channel is rested",
}
REASONS = REFUSALS | FAULTS


class Tally:
    def __init__(self) -> None:
        self.counts = Counter(dict.fromkeys((*WORK, "unselected", *REASONS), 0))

    def note(self, reason: str, channel: str, count: int = 1) -> None:
        """Count a fault. Only the 1st, 10th, 100th... is logged, so a flood cannot fill the log."""
        before = self.counts[reason]
        self.counts[reason] = after = before + count
        if before == 0 or len(str(after)) > len(str(before)):
            log.warning("%r: %s (%s: %d so far)", channel, REASONS[reason], reason, after)
