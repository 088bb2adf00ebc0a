"""The other unit of input: a change that someone else's picker, trigger or alarm has found."""

import math
from dataclasses import dataclass
from reprlib import repr as brief
from typing import Any

from netcp_stream.packet import Packet, check_names, check_packet, check_time, is_number, is_text
from netcp_stream.refusal import PacketError

MAX_PHASE_LENGTH = 64


@dataclass(frozen=True, slots=True)
class Onset:
    """A change that your own picker or alarm found. See `Engine` for an example.

    Args:
        channel: its name.
        time_ns: in nanoseconds since 1970, UTC.
        probability: from 0 to 1. With none, it is taken as nearly sure.
        phase: a label, such as "P" or "S".
        amplitude: in any unit that is steady for the channel.
    """

    channel: str
    time_ns: int
    probability: float | None = None
    phase: str | None = None
    amplitude: float | None = None


@dataclass(frozen=True, slots=True)
class Clock:
    """Says that data time has moved on, on every channel of onsets. See `Engine` for an example.

    Args:
        time_ns: the time reached, in nanoseconds since 1970, UTC.
    """

    time_ns: int


Input = Packet | Onset | Clock


def check_input(item: Input) -> Input:
    """A packet, onset or clock in plain types. Raises PacketError if it is unfit."""
    if isinstance(item, Packet):
        return check_packet(item)
    if isinstance(item, Onset):
        return check_onset(item)
    if isinstance(item, Clock):
        return Clock(check_time(item.time_ns, "time_ns"))
    raise PacketError("malformed", f"not a Packet, an Onset or a Clock: {brief(item)}")


def check_onset(onset: Onset) -> Onset:
    """The onset in plain types. An empty phase and an amplitude of NaN are not given."""
    (channel,) = check_names((onset.channel,))
    return Onset(
        channel,
        check_time(onset.time_ns, "time_ns"),
        _checked_probability(onset.probability),
        _checked_phase(onset.phase),
        _checked_amplitude(onset.amplitude),
    )


def _checked_probability(value: Any) -> float | None:
    if value is None:
        return None
    if not is_number(value) or not 0 <= value <= 1:
        raise PacketError("bad_probability", f"probability must be from 0 to 1, not {brief(value)}")
    return float(value)


def _checked_phase(value: Any) -> str | None:
    if value is None or (isinstance(value, str) and not value):
        return None
    if not is_text(value) or len(value) > MAX_PHASE_LENGTH:
        raise PacketError(
            "bad_phase",
            f"phase must be text of at most {MAX_PHASE_LENGTH} characters, not {brief(value)}",
        )
    return str(value)


def _checked_amplitude(value: Any) -> float | None:
    if value is None:
        return None
    if not is_number(value) or math.isinf(value):
        raise PacketError("bad_amplitude", f"amplitude must be a finite number, not {brief(value)}")
    return None if math.isnan(value) else float(value)
