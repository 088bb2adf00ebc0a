import msgpack
import numba
import numpy as np

from netcp_stream import Onset
from netcp_stream.pick import BATCH, Pick, as_batch
from netcp_stream.snapshots import Kept, Part, restore, take

PICKS = [
    Pick.from_onset(3, Onset("IV.ARRO", 10**18 + 1, 0.85, "P", 2e-7), sensitivity=1.0),
    Pick(0, 5, 4, 7, 0.6, "level", -3.0, -0.2, known_ns=9, channel="flow", id="a", revision=2),
    Pick(1, 5, 5, 5, 2.0, "power", 9.0, band_low=2, band_high=8, retracted=True),
]


def test_a_batch_of_picks_crosses_a_wire_whole():
    records, texts = as_batch(PICKS)
    payload, texts = msgpack.unpackb(msgpack.packb([records.tobytes(), texts]))
    assert Pick.from_records(np.frombuffer(payload, BATCH), texts) == PICKS


def test_a_checkpoint_from_before_a_picks_last_field_still_opens():
    class Holder(Part):
        picks: Kept[list[Pick]]

    holder = Holder()
    holder.picks = PICKS
    state, arrays = take(holder)
    assert [each.pop() for each in state["picks"]] == [None] * 3
    restore(holder := Holder(), state, arrays)
    assert holder.picks == PICKS


def test_compiled_code_reads_a_batch():
    latest = numba.njit(lambda picks: max([pick.time_ns for pick in picks if not pick.retracted]))
    assert latest(as_batch(PICKS)[0]) == 10**18 + 1
