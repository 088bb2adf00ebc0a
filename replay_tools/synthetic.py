"""A made-up seismic network whose true onsets and edges are known.

Stations stand in lines. A wave front starts at a line's first station and passes from each to the
next after a travel time, unless it dies out. Each arrival is a burst of band-limited noise with a
decaying coda, on top of coloured noise and microseism, in counts with a gain and offset of the
station's own. Samples are made a block at a time, so memory does not grow with the length.
"""

import csv
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from scipy.signal import lfilter

from netcp_core.errors import InputError
from netcp_stream.packet import NS_PER_SECOND, Packet

START_NS = 1_704_067_200 * NS_PER_SECOND  # 2024-01-01T00:00:00Z
MAX_CHANNELS = 10_000  # A SEED station code has five characters.

_BLOCK_SECONDS = 10
_KM_PER_SECOND = 5.0
_CODA_DECAYS = 12  # A coda is dropped after this many decay times, far below the noise by then.


@dataclass(frozen=True)
class WaveNetwork:
    """`arrivals` and `amplitudes` are (fronts, channels): seconds from the start, NaN where the
    front did not arrive, and multiples of the noise. Positions are (east, north) in km."""

    names: tuple[str, ...]
    positions: dict[str, tuple[float, float]]
    edges: tuple[tuple[str, str], ...]
    arrivals: NDArray[np.float64]
    amplitudes: NDArray[np.float64]
    seconds: float
    rate: float
    start_ns: int
    coda: float
    seed: int

    @property
    def onsets(self) -> dict[str, NDArray[np.int64]]:
        """Each channel's true onset times, in nanoseconds."""
        return {
            name: self.start_ns + np.rint(times[np.isfinite(times)] * 1e9).astype(np.int64)
            for name, times in zip(self.names, self.arrivals.T, strict=True)
        }

    @property
    def adjacency(self) -> NDArray[np.bool_]:
        """[i, j] is true if channel i leads channel j."""
        index = {name: k for k, name in enumerate(self.names)}
        adjacency = np.zeros((len(index), len(index)), dtype=bool)
        for leader, follower in self.edges:
            adjacency[index[leader], index[follower]] = True
        return adjacency

    @property
    def gains(self) -> NDArray[np.float64]:
        """Each channel's counts for one standard deviation of its noise."""
        return _Ground(self).gain[:, 0]

    def blocks(self) -> Iterator[Packet]:
        """All channels, some seconds at a time. Every call gives the same samples."""
        ground = _Ground(self)
        total = round(self.seconds * self.rate)
        step = max(1, round(_BLOCK_SECONDS * self.rate))
        for first in range(0, total, step):
            samples = ground.counts(first, min(step, total - first))
            yield Packet(self.names, self._time_ns(first), self.rate, samples)

    def packets(self, seconds: float = 0.25, channels: int | None = None) -> Iterator[Packet]:
        """The recording in time order, `channels` to a packet: by default all of them."""
        length, width = max(1, round(seconds * self.rate)), channels or len(self.names)
        for first, samples in self._pieces(length):
            for row in range(0, len(self.names), width):
                rows = slice(row, row + width)
                yield Packet(self.names[rows], self._time_ns(first), self.rate, samples[rows])

    def write(self, path: Path | str) -> Path:
        """Save the recording as miniSEED."""
        from pymseed import DataEncoding, MS3TraceList, nslc2sourceid

        sources = [nslc2sourceid(*name.split(".")) for name in self.names]
        with Path(path).open("wb") as file:
            for block in self.blocks():
                traces = MS3TraceList()
                for source, samples in zip(sources, block.samples, strict=True):
                    traces.add_data(source, samples, "i", self.rate, starttime=block.start_ns)
                file.writelines(
                    traces.generate(
                        max_record_length=512, encoding=DataEncoding.STEIM2, format_version=2
                    )
                )
        return Path(path)

    def write_stations(self, path: Path | str) -> Path:
        """Save the positions as the table that `--stations` reads."""
        with Path(path).open("w", newline="", encoding="utf-8") as file:
            table = csv.writer(file)
            table.writerow(["name", "x", "y"])
            table.writerows([name, *place] for name, place in self.positions.items())
        return Path(path)

    def _time_ns(self, sample: int) -> int:
        return self.start_ns + round(sample * NS_PER_SECOND / self.rate)

    def _pieces(self, length: int) -> Iterator[tuple[int, NDArray[np.int32]]]:
        """(first sample's number, samples), cut to `length` wherever the blocks end."""
        first, held = 0, np.empty((len(self.names), 0), dtype=np.int32)
        for block in self.blocks():
            held = np.concatenate([held, block.samples], axis=1)
            while held.shape[1] >= length:
                yield first, np.ascontiguousarray(held[:, :length])
                first, held = first + length, held[:, length:]
        if held.size:
            yield first, np.ascontiguousarray(held)


def wave_network(
    channels: int = 8,
    seconds: float = 300.0,
    rate: float = 100.0,
    seed: int = 0,
    reverse: bool = False,
    *,
    line: int = 8,
    together: bool = False,
    first: float = 20.0,
    interval: float = 25.0,
    follow: float = 0.95,
    delay: float = 1.0,
    jitter: float = 0.1,
    amplitude: tuple[float, float] = (10.0, 60.0),
    coda: float = 1.5,
    start_ns: int = START_NS,
    sources: Sequence[int] = (0,),
) -> WaveNetwork:
    """Lines of `line` stations, crossed by fronts from the last station if `reverse`.

    Fronts start from `first` seconds on, about `interval` apart: at once on every line if
    `together`, else at each line's own times. A station follows the one before it with probability
    `follow`, `delay` ± `jitter` seconds later. Peaks range over `amplitude` times the noise, and
    fall by a factor e every `coda` seconds. With `line=1` the channels are independent.

    Fronts begin at each of `sources` in turn, which count stations along the line, and spread both
    ways. `edges` are those of a front from station 0.
    """
    if not 1 <= channels <= MAX_CHANNELS:
        raise InputError(f"a synthetic network has 1 to {MAX_CHANNELS} channels, not {channels}")
    if min(seconds, rate, line, interval, coda) <= 0:
        raise InputError("seconds, rate, line, interval and coda must all be positive")
    if not sources or not all(0 <= source < line for source in sources):
        raise InputError(f"sources must be stations of a line, from 0 to {line - 1}")
    rng = np.random.default_rng([seed, 0])
    names = tuple(f"SY.S{k:0{len(str(channels - 1))}d}..HHZ" for k in range(channels))
    lines = [list(range(k, min(k + line, channels))) for k in range(0, channels, line)]
    positions = _lay_out(names, lines, delay * _KM_PER_SECOND)

    shape = (max(0, math.ceil((seconds - first) / (0.6 * interval))), len(lines))
    waits = rng.uniform(0.6 * interval, 1.4 * interval, (shape[0], 1 if together else len(lines)))
    waits[:1] = first if together else first + rng.uniform(0, interval / 2, len(lines))
    starts = np.broadcast_to(np.cumsum(waits, axis=0), shape)
    sizes = np.exp(rng.uniform(math.log(amplitude[0]), math.log(amplitude[1]), shape))

    arrivals, amplitudes = np.empty((2, shape[0], channels))
    edges: list[tuple[str, str]] = []
    for k, stations in enumerate(lines):
        path = stations[::-1] if reverse else stations
        edges += [(names[i], names[j]) for i, j in pairwise(path)]
        travel = np.abs(rng.normal(delay, jitter, (shape[0], len(path))))
        travel[rng.random(travel.shape) >= follow] = np.nan
        for turn, source in enumerate(sources):
            fronts = slice(turn, None, len(sources))
            times = _spread_from(min(source, len(path) - 1), starts[fronts, k], travel[fronts])
            arrivals[fronts, path] = times
        amplitudes[:, path] = sizes[:, k, None] * rng.lognormal(0, 0.15, travel.shape)
    arrivals[arrivals >= seconds] = np.nan
    seen = np.isfinite(arrivals).any(axis=1)
    truth = (names, positions, tuple(edges), arrivals[seen], amplitudes[seen])
    return WaveNetwork(*truth, seconds, rate, start_ns, coda, seed)


def _spread_from(source: int, starts: NDArray[np.float64], travel: NDArray[np.float64]) -> NDArray:
    """Arrivals by front and station. `travel[:, k]` is between station k and the one before."""
    onward = np.cumsum(np.c_[starts, travel[:, source + 1 :]], axis=1)
    backward = np.cumsum(np.c_[starts, travel[:, source:0:-1]], axis=1)
    return np.c_[backward[:, :0:-1], onward]


def _lay_out(
    names: tuple[str, ...], lines: list[list[int]], spacing: float
) -> dict[str, tuple[float, float]]:
    """Gently winding lines on a grid, nearer to their own stations than to each other."""
    columns = math.ceil(math.sqrt(3 * len(lines) / (len(lines[0]) + 2)))
    positions = {}
    for k, stations in enumerate(lines):
        row, column = divmod(k, columns)
        for step, station in enumerate(stations):
            east = column * (len(lines[0]) + 2) + step
            north = 3 * row + 0.6 * math.sin(1.1 * step)
            positions[names[station]] = (round(spacing * east, 3), round(spacing * north, 3))
    return positions


class _Resonator:
    """White noise through a two-pole filter, scaled to unit variance. Each row keeps its state."""

    def __init__(self, rows: int, cycles_per_sample: float, radius: float) -> None:
        a1, a2 = 2 * radius * math.cos(2 * math.pi * cycles_per_sample), -(radius**2)
        self._poles = [1.0, -a1, -a2]
        self._gain = [math.sqrt((1 + a2) * ((1 - a2) ** 2 - a1**2) / (1 - a2))]
        self._state = np.zeros((rows, 2))

    def ring(self, white: NDArray[np.float64], rows: slice | NDArray[np.intp]) -> NDArray:
        output, self._state[rows] = lfilter(self._gain, self._poles, white, zi=self._state[rows])
        return output


class _Ground:
    """The samples of one pass over a network's recording."""

    def __init__(self, network: WaveNetwork) -> None:
        rows, rate = len(network.names), network.rate
        self._network = network
        self._rng = np.random.default_rng([network.seed, 1])
        self.gain = np.exp(self._rng.uniform(math.log(30), math.log(300), (rows, 1)))
        self._offset = self._rng.normal(0, 2000, (rows, 1))
        self._hiss = _Resonator(rows, 0.12, 0.4)
        self._microseism = _Resonator(rows, min(0.2 / rate, 0.02), math.exp(-min(0.3 / rate, 0.03)))
        self._waves = _Resonator(rows, min(9 / rate, 0.25), 0.7)

    def counts(self, first: int, length: int) -> NDArray[np.int32]:
        hiss, swell = self._rng.standard_normal((2, len(self.gain), length))
        everyone = slice(None)
        motion = self._hiss.ring(hiss, everyone) + 3 * self._microseism.ring(swell, everyone)
        envelope = self._envelope((first + np.arange(length)) / self._network.rate)
        if (shaken := np.flatnonzero(envelope.any(axis=1))).size:
            white = self._rng.standard_normal((shaken.size, length))
            motion[shaken] += envelope[shaken] * self._waves.ring(white, shaken)
        return np.rint(self._offset + self.gain * motion).astype(np.int32)

    def _envelope(self, times: NDArray[np.float64]) -> NDArray[np.float64]:
        network = self._network
        envelope = np.zeros((len(network.names), len(times)))
        oldest = times[0] - _CODA_DECAYS * network.coda
        ringing = (network.arrivals > oldest) & (network.arrivals <= times[-1])
        for front in np.flatnonzero(ringing.any(axis=1)):
            rows = ringing[front]
            age = times - network.arrivals[front, rows, None]
            fading = np.exp(-np.maximum(age, 0) / network.coda) * (age >= 0)
            envelope[rows] += network.amplitudes[front, rows, None] * fading
        return envelope
