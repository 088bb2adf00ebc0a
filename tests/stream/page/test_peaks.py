import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from netcp_stream.page.memory import Peaks

TICK = 40_000_000
CHANCES = st.lists(st.sampled_from([0, 0, 0, 0.005, 0.25, 0.5, 1]), max_size=20)


@given(
    writes=st.lists(st.tuples(st.integers(0, 40), CHANCES), max_size=8), step=st.integers(1, 200)
)
def test_the_latest_word_on_each_tick_is_drawn(writes, step):
    peaks, ticks = Peaks(capacity=100), {}
    for first, chances in writes:
        peaks.write(first * TICK, TICK, np.array(chances, np.float32))
        ticks = {tick: p for tick, p in ticks.items() if tick < first}
        ticks |= dict(enumerate(chances, first))
    expected = [
        max([0, *(p for t, p in ticks.items() if (40 * t - 100) // step == column and p >= 0.01)])
        for column in range(15)
    ]
    assert peaks.highest(100 * 10**6, step * 10**6, 15).tolist() == expected


def test_only_the_newest_are_kept():
    peaks = Peaks(capacity=3)
    peaks.write(0, TICK, np.ones(5))
    assert peaks.highest(0, TICK, 6).tolist() == [0, 0, 1, 1, 1, 0]
