"""OpenEEW accelerometer messages, as devices send them and as archives keep them."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from statistics import median
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from netcp_core.errors import InputError
from netcp_stream.pacing import Pacer
from netcp_stream.packet import NS_PER_SECOND, Packet
from netcp_stream.wire.limits import ChannelMemory, Limits

AXES = ("x", "y", "z")  # x is the vertical.
USUAL_RATE = 31.25

_LATEST_SECONDS = 9e9  # Later times do not fit in 64 bits of nanoseconds.
_RATES = (1e-3, 1e6)
_ENOUGH_TRACES = 5
_ENOUGH_WHOLE_SECONDS = 10
_MOST_WAITING_TRACES, _MOST_WAITING_SAMPLES = 100, 4000
_LIVE_SLIP = 2.0  # Samples a message: enough to follow a sensor that runs 5% off its setting.


class Trace(NamedTuple):
    """`last_ns` is the last sample's time, and `rate` is None where the device states none."""

    device: str
    channels: tuple[str, ...]
    last_ns: int
    rate: float | None
    samples: NDArray[np.float64]

    @property
    def length(self) -> int:
        return self.samples.shape[1]

    def packet(self, rate: float) -> Packet:
        start_ns = self.last_ns - round((self.length - 1) * NS_PER_SECOND / rate)
        return Packet(self.channels, start_ns, rate, self.samples)


class Splicer:
    """Joins one device's traces end to end at `rate`, wherever their stamps allow it."""

    def __init__(self, first: Sequence[Trace], rate: float, pacer: Pacer) -> None:
        self.rate, self._pacer = rate, pacer
        # Whole seconds can be exact only for traces that last whole seconds.
        cut_short = _in_whole_seconds(first) and (first[0].length / rate) % 1 > 0
        self._stamp_error = 1.25 if cut_short and len(first) >= _ENOUGH_TRACES else 0.0

    def packet(self, trace: Trace) -> Packet:
        packet = trace.packet(self.rate)
        slack_ns = NS_PER_SECOND * max(trace.length / self.rate / 2, self._stamp_error)
        start_ns = self._pacer.place(packet.start_ns, trace.length, self.rate, slack_ns, slack_ns)
        return replace(packet, start_ns=start_ns)


def unwrap(message: Any) -> Any:
    """The build for IBM's platform puts its message under `d`."""
    if isinstance(message, dict) and isinstance(message.get("d"), dict):
        return {**message, **message["d"]}
    return message


def is_openeew(message: object) -> bool:
    """Whether parsed JSON has the shape of an OpenEEW message."""
    message = unwrap(message)
    if not isinstance(message, dict) or "device_id" not in message:
        return False
    return "traces" in message or any(isinstance(message.get(axis), list) for axis in AXES)


def traces_in(message: Mapping[str, Any], arrival_ns: int | None = None) -> list[Trace]:
    """The traces in one parsed message, with channels named `<device_id>.<axis>`.

    A device that sends no time is given `cloud_t`, or else `arrival_ns`.
    """
    message = unwrap(message)
    device = message.get("device_id")
    if type(device) not in (str, int) or device == "":
        raise InputError("the OpenEEW message has no device_id")
    traces = message.get("traces", message)
    traces = traces if isinstance(traces, list) else [traces]
    if not traces or not all(isinstance(trace, Mapping) for trace in traces):
        raise InputError("the OpenEEW traces are not an object or a list of objects")
    return [_read_trace(str(device), {**message, **trace}, arrival_ns) for trace in traces]


def _in_whole_seconds(traces: Sequence[Trace]) -> bool:
    return all(trace.last_ns % NS_PER_SECOND == 0 for trace in traces)


def measure_rate(traces: Sequence[Trace]) -> float | None:
    """From the stamps of traces in order, less gaps and repeats. None if they cannot tell."""
    steps = [
        (later.last_ns - earlier.last_ns, later.length)
        for earlier, later in pairwise(traces)
        if later.last_ns >= earlier.last_ns and not _is_repeat(earlier, later)
    ]
    coarse = _in_whole_seconds(traces)
    if len(steps) < _ENOUGH_TRACES - 1:
        return None
    period_ns = median(interval / length for interval, length in steps)
    usual = [
        (interval, length)
        for interval, length in steps
        if abs(interval - length * period_ns) <= max(length * period_ns / 2, coarse * NS_PER_SECOND)
    ]
    span_ns = sum(interval for interval, _ in usual)
    if span_ns <= coarse * _ENOUGH_WHOLE_SECONDS * NS_PER_SECOND:
        return None
    return NS_PER_SECOND * sum(length for _, length in usual) / span_ns


def _is_repeat(one: Trace, other: Trace) -> bool:
    return one.last_ns == other.last_ns and np.array_equal(one.samples, other.samples)


def _nearest_setting(rate: float) -> float:
    """The sensor's rates are powers of two times the usual one. Others are taken as measured."""
    setting = USUAL_RATE * 2.0 ** round(np.log2(rate / USUAL_RATE))
    return setting if abs(rate / setting - 1) < 0.1 else rate


@dataclass
class _Device:
    splicer: Splicer | None = None
    waiting: list[Trace] = field(default_factory=list)


class OpenEewDecoder:
    """For live messages. A device that states no rate waits until its first few have shown it."""

    def __init__(self, limits: Limits, dropped: Counter[str]) -> None:
        self._limits, self._dropped = limits, dropped
        self._devices = ChannelMemory(_Device, limits.max_packet_channels, dropped)

    def decode(self, message: Mapping[str, Any], arrival_ns: int, delayed: bool) -> list[Packet]:
        packets = []
        for trace in traces_in(message, arrival_ns):
            self._limits.check_names(trace.channels)
            if delayed and trace.last_ns == arrival_ns:
                self._dropped["untimed_backlog"] += 1
            else:
                packets += [trace.packet(trace.rate)] if trace.rate else self._unrated(trace)
        return packets

    def _unrated(self, trace: Trace) -> list[Packet]:
        device = self._devices[trace.device]
        waiting = device.waiting
        waiting.append(trace)
        if device.splicer is None:
            rate, samples = measure_rate(waiting), sum(each.length for each in waiting)
            if not rate and len(waiting) < _MOST_WAITING_TRACES and samples < _MOST_WAITING_SAMPLES:
                return []
            device.splicer = Splicer(
                waiting, _nearest_setting(rate or USUAL_RATE), Pacer(_LIVE_SLIP)
            )
        device.waiting = []
        return list(map(device.splicer.packet, waiting))


def _read_trace(device: str, trace: Mapping[str, Any], arrival_ns: int | None) -> Trace:
    axes = [axis for axis in AXES if axis in trace]
    rows = [trace[axis] for axis in axes]
    if not rows or not all(isinstance(row, list) and len(row) == len(rows[0]) > 0 for row in rows):
        raise InputError("the OpenEEW axes are not lists of one length")
    if not {type(value) for row in rows for value in row} <= {int, float, type(None)}:
        raise InputError("the OpenEEW samples are not numbers")
    try:
        samples = np.array(rows, dtype=np.float64)
    except OverflowError:
        raise InputError("an OpenEEW sample is too large") from None
    rate = None if trace.get("sr") is None else _number(trace, "sr", *_RATES)
    channels = tuple(f"{device}.{axis}" for axis in axes)
    return Trace(device, channels, _time_ns(trace, arrival_ns), rate, samples)


def _time_ns(trace: Mapping[str, Any], arrival_ns: int | None) -> int:
    for key in ("device_t", "cloud_t"):
        if trace.get(key) is not None:
            return round(_number(trace, key, 0, _LATEST_SECONDS) * 1e6) * 1000
    if arrival_ns is None:
        raise InputError("the OpenEEW message has no device_t")
    return arrival_ns


def _number(trace: Mapping[str, Any], key: str, low: float, high: float) -> float:
    value: Any = trace.get(key)
    if type(value) not in (int, float) or not low <= value <= high:
        raise InputError(f"the OpenEEW {key} is not a number from {low:g} to {high:g}")
    return float(value)
