"""Why a payload, a packet or an onset was refused, in a form that a metric can count."""

from typing import Literal, get_args

from netcp_core.errors import InputError

Reason = Literal[
    "too_large",
    "unknown_format",
    "malformed",
    "bad_version",
    "bad_channels",
    "bad_time",
    "bad_rate",
    "bad_samples",
    "too_many_channels",
    "too_deep",
    "no_birth",
    "bad_probability",
    "bad_phase",
    "bad_amplitude",
]
REASONS: tuple[Reason, ...] = get_args(Reason)


class PacketError(InputError):
    """One input cannot be used. `reason` is one of a fixed few, so it can label a metric."""

    def __init__(self, reason: Reason, detail: str) -> None:
        super().__init__(reason, detail)
        self.reason = reason
        self.detail = detail

    def __str__(self) -> str:
        return self.detail
