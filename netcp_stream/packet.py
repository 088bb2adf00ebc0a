"""The unit of input: evenly spaced samples of one or more channels."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from reprlib import repr as brief
from typing import Any

import numpy as np
from numpy.typing import NDArray

from netcp_stream.refusal import PacketError, Reason

NS_PER_SECOND = 1_000_000_000
# The years 1684 to 2255: inside int64 nanoseconds, with room to add a window or a horizon.
MAX_TIME_NS = 9 * 10**18

# `time.time() * 1e9` is a float. A smaller one is likelier to be seconds sent by mistake.
_LEAST_FLOAT_NS = 2.0**53
_PLAIN_SECONDS = 10**6
_PLAIN_NS = MAX_TIME_NS - _PLAIN_SECONDS * NS_PER_SECOND


@dataclass(frozen=True, slots=True)
class Packet:
    """Evenly spaced samples of one or more channels.

    Args:
        channels: their names.
        start_ns: the first sample's time, in nanoseconds since 1970, UTC.
        rate: samples a second.
        samples: (channels, n), in any units. NaN is a missing sample.

    >>> ns.Packet(("flow", "pressure"), start_ns=0, rate=10.0, samples=np.zeros((2, 5))).end_ns
    500000000
    """

    channels: tuple[str, ...]
    start_ns: int
    rate: float
    samples: NDArray[Any]

    @property
    def end_ns(self) -> int:
        """When the sample after this packet's last is due."""
        return self.start_ns + round(self.samples.shape[1] * NS_PER_SECOND / self.rate)


def check_packet(packet: Packet) -> Packet:
    """The packet in plain types, with masked samples as NaN. Raises PacketError if it is unfit."""
    if is_plain(packet):
        return packet
    names = check_names(packet.channels)
    samples = _checked_samples(packet.samples, len(names))
    start_ns, rate = check_time(packet.start_ns, "start_ns"), packet.rate
    if not is_number(rate) or not 0 < rate < math.inf:
        raise PacketError("bad_rate", f"rate must be a positive number, not {brief(rate)}")
    if start_ns + samples.shape[1] * NS_PER_SECOND / float(rate) > MAX_TIME_NS:
        reason: Reason = "bad_rate" if rate * MAX_TIME_NS < NS_PER_SECOND else "bad_time"
        raise PacketError(reason, f"at {rate:g} Hz the samples run past the year 2255")
    return Packet(names, start_ns, float(rate), samples)


def is_plain(packet: Packet) -> bool:
    """True of the usual packet, at a fraction of the cost of finding what is wrong with another."""
    names, samples, start_ns, rate = packet.channels, packet.samples, packet.start_ns, packet.rate
    return (
        (type(names) is tuple and type(samples) is np.ndarray and samples.ndim == 2)
        and (len(samples) == 1 == len(names) and type(name := names[0]) is str)
        and (name != "" and (name.isascii() or is_text(name)))
        and (type(start_ns) is int and -_PLAIN_NS < start_ns < _PLAIN_NS)
        and (type(rate) is float and 0 < samples.size < rate * _PLAIN_SECONDS < math.inf)
        and samples.dtype.kind in "biuf"
    )


def check_names(names: Any) -> tuple[str, ...]:
    """One or more distinct names, each of them text that can be published."""
    if type(names) is not tuple and isinstance(names, Iterable) and not isinstance(names, str):
        names = tuple(names)
    if type(names) is not tuple or not names:
        raise PacketError("bad_channels", f"channels must list names, not {brief(names)}")
    for name in names:
        if not is_text(name):
            raise PacketError("bad_channels", f"a channel name must be text, not {brief(name)}")
    if len(names) > 1 and len(set(names)) < len(names):
        raise PacketError("bad_channels", "a channel is named twice in one packet")
    return tuple(map(str, names))


def check_time(time_ns: Any, field: str) -> int:
    """Whole nanoseconds since 1970. `field` names the value in a refusal."""
    if type(time_ns) is not int:
        whole = isinstance(time_ns, int | np.integer)
        if not is_number(time_ns) or not (whole or _LEAST_FLOAT_NS <= abs(time_ns) < math.inf):
            raise PacketError(
                "bad_time", f"{field} must be whole nanoseconds, not {brief(time_ns)}"
            )
        time_ns = int(time_ns)
    if abs(time_ns) > MAX_TIME_NS:
        raise PacketError("bad_time", f"{field} lies outside the years 1684 to 2255")
    return time_ns


def is_number(value: object) -> bool:
    """Python's or NumPy's, and not a truth value."""
    return isinstance(value, (float, int, np.floating, np.integer)) and type(value) is not bool


def is_text(value: object) -> bool:
    """Not empty, and free of the lone surrogates that UTF-8 cannot carry."""
    if not isinstance(value, str) or not value:
        return False
    return value.isascii() or value.encode(errors="replace").decode() == value


def _checked_samples(samples: Any, channels: int) -> NDArray[Any]:
    if not isinstance(samples, np.ndarray):
        try:
            samples = np.asarray(samples)
        except ValueError:
            raise PacketError("bad_samples", "samples must be rows of one length") from None
    if samples.dtype.kind not in "biuf":
        raise PacketError("bad_samples", f"samples must be real numbers, not {samples.dtype}")
    if samples.ndim != 2 or len(samples) != channels:
        raise PacketError(
            "bad_samples",
            f"samples must have the shape ({channels}, n), a row for each channel, "
            f"not {samples.shape}",
        )
    if not samples.size:
        raise PacketError("bad_samples", "the packet holds no samples")
    if hasattr(samples, "mask"):  # ObsPy marks gaps so, and what lies under the mask is not data.
        samples = np.ma.filled(samples.astype(float), np.nan)
    return np.asarray(samples)
