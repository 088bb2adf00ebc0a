import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from netcp_stream.page.memory import Ring

PERIOD = 10_000_000  # ns at 100 Hz
CAPACITY = 40


@given(
    writes=st.lists(
        st.tuples(st.just(0) | st.integers(-39, 39), st.integers(1, 100)), min_size=1, max_size=12
    ),
    step=st.integers(1, 35),
    back=st.integers(0, 600),
)
def test_the_outline_matches_a_dictionary_of_every_sample(writes, step, back):
    ring, samples, head = Ring(CAPACITY, 100.0, anchor_ns=0, offset=1e9), {}, 0
    rng = np.random.default_rng(0)
    for jump, length in writes:
        first, values = head + jump, rng.integers(-99, 99, length)
        sent = (values + 10**9).astype(rng.choice(["i4", "f8"]))
        if not ring.append(first * PERIOD, 100.0, sent, slack=0):
            ring.write(first * PERIOD, sent)
        samples |= dict(enumerate(values, start=first))
        head = max(head, first + length)
    start_ms = 10 * head - back
    low, high = ring.outline(start_ms * 10**6, step * 10**6, columns=20)
    for column in range(20):
        held = [
            value
            for slot, value in samples.items()
            if slot >= head - CAPACITY and (10 * slot - start_ms) // step == column
        ]
        expected = min(held, default=np.nan), max(held, default=np.nan)
        np.testing.assert_equal((low[column], high[column]), expected)


def test_jitter_leaves_no_hole():
    ring = Ring(CAPACITY, 100.0, anchor_ns=0)
    for start in (0, 11, 19):
        ring.write(start * PERIOD, np.ones(10), slack=2)
    assert ring.outline(0, PERIOD, 30)[0].tolist() == [1] * 30


def test_a_far_time_or_a_new_rate_does_not_continue_the_series():
    ring = Ring(CAPACITY, 100.0, anchor_ns=0)
    assert ring.suits(5 * PERIOD, 100.001)
    assert not ring.suits(10**18, 100.0)
    assert not ring.suits(0, 50.0)
