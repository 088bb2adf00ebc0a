"""Chores that go through every channel, such as writing the record, cost by their number."""

_CHANNELS_A_TURN = 2_500


def spacing(channels: int) -> float:
    """How many times further apart than usual such chores come, so that their load is bounded."""
    return max(1.0, channels / _CHANNELS_A_TURN)
