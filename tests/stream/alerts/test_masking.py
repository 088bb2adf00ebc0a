"""A station that is in motion already is not said to be unchanged."""

import numpy as np
import pytest

from netcp_stream.association.masking import Masking
from tests.support import streams
from tests.support.onsets import SEISMIC


@pytest.mark.parametrize(("factor", "outcome"), [(1, "expired"), (100, "unobserved")])
def test_a_wave_that_a_shaking_station_cannot_show_is_unobserved(factor, outcome):
    samples = streams.signals()
    samples[4] = streams.noise(70)[4]
    samples[4, streams.span(30, 70)] *= factor
    (warning,) = streams.run(streams.packets(samples)).standing("warning", streams.NAMES[4])
    assert warning["outcome"] == outcome


def test_a_span_lasts_through_a_lull_and_ends_with_the_motion():
    masking, row, spans = Masking(SEISMIC, 1), np.zeros(1, int), []
    for hops, swing in [(500, 1), (100, 1e4), (20, 1), (30, 1e3), (400, 1), (5, 50), (200, 0)]:
        for _ in range(hops):
            masking.take(row, np.full(1, float(swing)), np.full(1, len(spans) * 2 * 10**8))
            spans.append((masking.spans[0] * SEISMIC.tick).round(1).tolist())
    assert spans[499] == [0, 0] and spans[640] == [100, np.inf]
    assert spans[1000] == [100, 129.8] and spans[-1] == [210, np.inf]
