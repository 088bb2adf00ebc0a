"""What a channel has already delivered, as far as is needed to recognise it when it comes again."""

from dataclasses import dataclass, field

import numpy as np

from netcp_stream.snapshots import SampleBytes, Samples

KEPT_SPANS = 32

Spans = list[list[int]]  # each the first nanosecond and the one after the last, in order


def add_span(spans: Spans, first_ns: int, end_ns: int) -> None:
    """Past the bound, the smallest hole is forgotten."""
    spans.append([first_ns, end_ns])
    spans.sort()
    if len(spans) > KEPT_SPANS:
        k = min(range(len(spans) - 1), key=lambda k: spans[k + 1][0] - spans[k][1])
        spans[k][1] = max(spans[k][1], spans.pop(k + 1)[1])


def covers(spans: Spans, time_ns: int) -> bool:
    return any(first <= time_ns < end for first, end in spans)


KEPT_SAMPLES = 1024
FEWEST_COMPARED, _MOST_COMPARED = 8, 64  # samples, to tell a copy from new data
_ALIKE = 0.9  # a correlation
_WIDTH = 8  # bytes in a sample
_TOO_OLD = slice(-KEPT_SAMPLES * _WIDTH)


@dataclass(slots=True)
class History:
    """The latest values, and the spans of time before the present unbroken one.

    Values are matched near where their time puts them, so jitter and drift do not hide a repeat.
    """

    values: SampleBytes = field(default_factory=bytearray)
    spans: Spans = field(default_factory=list)

    def __len__(self) -> int:
        return len(self.values) // _WIDTH

    def extend(self, samples: bytes) -> None:
        self.values += samples
        del self.values[_TOO_OLD]

    def reaches(self, count: int) -> bool:
        """Whether the value of `count` samples ago, give or take some drift, is still here."""
        return len(self) < KEPT_SAMPLES or count < 0.95 * KEPT_SAMPLES

    def contains(self, samples: Samples) -> bool:
        return samples.tobytes() in self.values

    def resembles(self, samples: Samples, youngest: int, oldest: int) -> bool:
        """Whether the last samples move with those that ended `youngest` to `oldest` samples ago.

        A copy that was rounded, scaled or offset on its way does. New data does not.
        """
        new = np.nan_to_num(np.diff(samples[-_MOST_COMPARED:]), posinf=0, neginf=0)
        old = np.nan_to_num(np.diff(np.frombuffer(bytes(self.values))), posinf=0, neginf=0)
        old = old[max(len(old) - oldest - len(new), 0) : max(len(old) - youngest, 0)]
        if len(old) < len(new):
            return False
        with np.errstate(all="ignore"):
            windows = np.lib.stride_tricks.sliding_window_view(old, len(new))
            windows, new = windows - windows.mean(axis=1, keepdims=True), new - new.mean()
            scale = np.linalg.norm(windows, axis=1) * np.linalg.norm(new)
            return bool((windows @ new > _ALIKE * scale).any())

    def ends_with(self, samples: Samples) -> bool:
        return self.values.endswith(samples[-len(self) :].tobytes())

    def overlap(self, samples: Samples, about: int, slack: int) -> int:
        """How many of the first samples repeat the latest ones: `about` ± `slack`, or else 0."""
        counts = range(max(1, about - slack), min(len(samples), about + slack) + 1)
        for count in sorted(counts, key=lambda count: abs(count - about)):
            if self.ends_with(samples[:count]):
                return count
        return 0
