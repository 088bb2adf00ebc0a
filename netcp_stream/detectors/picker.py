"""The easy form of a detector: a plain class that takes recent samples and returns onsets."""

from __future__ import annotations

import inspect
import logging
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, ClassVar, Protocol, get_type_hints

import numpy as np
from numpy.typing import NDArray
from pydantic import create_model

from netcp_core.errors import InputError
from netcp_stream.detectors.base import DetectorSettings
from netcp_stream.detectors.batch import Batch, Floats, Integers, TickBlock
from netcp_stream.detectors.guard import Failed, Guard, Stalled
from netcp_stream.detectors.onset_detector import OnsetDetector, compile_blocks
from netcp_stream.onset import Onset, check_onset
from netcp_stream.packet import NS_PER_SECOND
from netcp_stream.pick import Pick
from netcp_stream.presets import Preset
from netcp_stream.snapshots import Kept, Samples

log = logging.getLogger(__name__)

PATIENCE = 5.0  # seconds
MAX_HISTORY = 2**22  # samples of one channel
MAX_ONSETS = 1000  # from one call
_MOST_DOUBLINGS = 8  # of the rest that a channel gets after a stall


@dataclass(frozen=True, slots=True)
class Recent:
    """What a picker is given. See `Picker` for an example.

    Args:
        channel: its name.
        start_ns: the first sample's time, in nanoseconds since 1970.
        rate: samples a second.
        samples: the channel's latest, with no gap or missing value.
    """

    channel: str
    start_ns: int
    rate: float
    samples: Floats

    def onset(
        self,
        index: float,
        probability: float | None = None,
        phase: str | None = None,
        amplitude: float | None = None,
    ) -> Onset:
        """The onset at `samples[index]`."""
        time_ns = self.start_ns + round(float(index) * NS_PER_SECOND / self.rate)
        return Onset(self.channel, time_ns, probability, phase, amplitude)


class Picker(Protocol):
    """Any class with `pick` is one. The arguments of its constructor are its settings.

    It may have three attributes, all in seconds. `history` is how much data `pick` is given
    (default: half the preset's window), and `every` is how often (default: each hop). A call that
    takes longer than `patience` has stalled (default: 5). One instance serves all channels.

    >>> class Loud:
    ...     def pick(self, recent):
    ...         return [recent.onset(index) for index in np.flatnonzero(recent.samples > 5)[:1]]
    >>> Loud().pick(ns.Recent("north", 0, 100.0, np.array([0.0, 1.0, 9.0])))[0].time_ns
    20000000
    >>> engine = ns.Engine(ns.EngineSettings("seismic", detector=Loud))
    """

    def pick(self, recent: Recent) -> Iterable[Onset]:
        """The onsets in these samples. Those returned before may be returned again."""


@dataclass(slots=True)
class _Channel:
    name: str
    samples: Samples = field(default_factory=lambda: np.empty(0))
    wait: int = 0  # samples that must come before the next call
    stalls: int = 0  # in a row
    answered: bool = False  # whether the last call did


class PickerDetector(OnsetDetector):
    picker_class: ClassVar[type]

    _channels: Kept[dict[int, _Channel]]

    def __init__(self, preset: Preset, settings: DetectorSettings) -> None:
        super().__init__(preset, settings)
        try:
            self._picker: Picker = self.picker_class(**dict(settings))
        except Exception as error:
            raise InputError(f"the {self.name} detector could not start: {error!r}") from error
        self.warm_up = self._seconds("history", preset.window / 2)
        self._every = self._seconds("every", preset.hop)
        self._guard = Guard(self._seconds("patience", PATIENCE))
        self._channels = {}
        self._faults: list[tuple[int, str]] = []
        self._explained: set[str] = set()

    @classmethod
    def around(cls, picker_class: type, name: str) -> type[PickerDetector]:
        """The detector that runs a picker."""
        hints = get_type_hints(picker_class.__init__)  # type: ignore[misc]
        fields: dict[str, Any] = {
            key: (hints.get(key, Any), ... if each.default is each.empty else each.default)
            for key, each in inspect.signature(picker_class).parameters.items()
            if each.kind in (each.POSITIONAL_OR_KEYWORD, each.KEYWORD_ONLY)
        }
        settings = create_model("Settings", __base__=DetectorSettings, **fields)
        members = {"name": name, "Settings": settings, "picker_class": picker_class}
        return type(picker_class.__name__, (cls,), members)

    @classmethod
    def compile(cls, preset: Preset, settings: Any) -> None:
        """A second instance might load a model twice."""
        compile_blocks()

    def start(self, row: int, channel: str, rate: float) -> None:
        super().start(row, channel, rate)
        self._channels[row] = _Channel(channel)

    def gap(self, row: int) -> None:
        channel = self._channels[row]
        channel.samples, channel.answered = np.empty(0), False

    def ready(self, rows: Integers) -> NDArray[np.bool_]:
        return np.array([self._channels[row].answered for row in rows.tolist()], bool)

    def process(self, batch: Batch) -> TickBlock:
        block = super().process(batch)
        faults, self._faults = self._faults, []
        return block._replace(faults=faults)

    def find(self, batch: Batch) -> Iterable[Pick]:
        """Its onsets are offered and not returned, because a picker repeats itself."""
        for place, row in enumerate(batch.rows.tolist()):
            samples = batch.samples[batch.bounds[place] : batch.bounds[place + 1]]
            start_ns = int(batch.start_ns[place])
            end_ns = start_ns + round(len(samples) * NS_PER_SECOND / self.rates[row])
            for recent in self._due(row, start_ns, samples):
                for onset in self._ask(row, recent):
                    finding = Pick.from_onset(row, onset, self.preset.sensitivity)
                    span_ns = round(len(recent.samples) * NS_PER_SECOND / recent.rate)
                    self.evidence.offer(
                        finding._replace(known_ns=recent.start_ns + span_ns), end_ns
                    )
        return ()

    def _due(self, row: int, start_ns: int, new: Floats) -> Iterator[Recent]:
        """Calls are timed by counting samples, so the length of packets does not matter."""
        channel, rate = self._channels[row], self.rates[row]
        length = min(max(round(self.warm_up * rate), 2), MAX_HISTORY)
        held, samples = len(channel.samples), np.concatenate([channel.samples, new])
        end = max(held + max(channel.wait, 1), length)
        while end <= len(samples):
            channel.wait = max(round(self._every * rate), 1)
            if np.isfinite(span := samples[end - length : end]).all():
                first_ns = start_ns + round((end - length - held) * NS_PER_SECOND / rate)
                yield Recent(channel.name, first_ns, rate, span.copy())
            else:
                channel.answered = False
            end += channel.wait
        channel.samples, channel.wait = samples[-length:], end - len(samples)

    def _ask(self, row: int, recent: Recent) -> list[Onset]:
        channel = self._channels[row]
        channel.answered = False
        try:
            onsets = self._guard.call(lambda: _checked(self._picker.pick(recent), recent))
        except Failed as error:
            self._note(row, "detector_error", error)
        except Stalled as error:
            self._note(row, "detector_stall", error)
            # Every channel waits while one stalls, so it is tried ever less often.
            channel.stalls = min(channel.stalls + 1, _MOST_DOUBLINGS)
            channel.wait = round(self.preset.window * recent.rate) << channel.stalls
        else:
            channel.answered, channel.stalls = True, 0
            return onsets
        return []

    def _note(self, row: int, reason: str, error: Exception) -> None:
        self._faults.append((row, reason))
        if reason not in self._explained:
            self._explained.add(reason)
            text, name = "the %s detector failed on %r: %s", self._channels[row].name
            log.error(text, self.name, name, error, exc_info=error.__cause__)

    def _seconds(self, attribute: str, default: float) -> float:
        value = getattr(self._picker, attribute, default)
        if not (isinstance(value, int | float) and 0 < value < math.inf):
            raise InputError(f"the {self.name} detector's {attribute} must be seconds above 0")
        return float(value)


def _checked(picked: Iterable[Onset] | None, recent: Recent) -> list[Onset]:
    last_ns = recent.onset(len(recent.samples) - 1).time_ns
    onsets: list[Onset] = []
    for onset in () if picked is None else picked:
        if not isinstance(onset, Onset):
            raise TypeError(f"pick must return onsets, as recent.onset(index) makes: got {onset!r}")
        if not recent.start_ns <= onset.time_ns <= last_ns:
            raise ValueError("pick returned an onset outside the samples that it was given")
        if len(onsets) == MAX_ONSETS:
            raise ValueError(f"pick returned more than {MAX_ONSETS} onsets")
        onsets.append(check_onset(onset))
    return onsets
