"""The other unit of input: a change that someone else's picker, trigger or alarm has found."""

from dataclasses import dataclass


@dataclass(frozen=True, slots=True)
class Onset:
    """A change on `channel` at `time_ns`, in nanoseconds since 1970, UTC.

    With no `probability` it is taken as nearly sure. `phase` is a label such as "P" or "S", and
    `amplitude` is in any unit that is steady for the channel.
    """

    channel: str
    time_ns: int
    probability: float | None = None
    phase: str | None = None
    amplitude: float | None = None


@dataclass(frozen=True, slots=True)
class Clock:
    """Says that data time has reached `time_ns` on every channel of onsets."""

    time_ns: int
