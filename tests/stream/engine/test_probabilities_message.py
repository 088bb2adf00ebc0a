"""The compiled writer of `probabilities`, against orjson on the body."""

import pickle

import numpy as np
import pytest

from netcp_stream import Message
from netcp_stream.engine.probabilities_message import Columns, ProbabilitiesMessage

NAMES = ["plain", 'say "when"\n', "Küche/温度", "%b", "back\\slash,\n  "]


def message_of(ticks, counts):
    count = len(counts)
    chances = np.resize([0, 1, 0.00004, 0.12345678, np.nan], count)
    starts_ns = np.resize([0, 0, -(9 * 10**18), 9 * 10**18, 1_700_000_000_123_456_789], count)
    columns = NAMES[:count], chances, chances[::-1].copy(), starts_ns, np.array(counts, np.int64)
    return ProbabilitiesMessage("here", 0.04, Columns(*columns, ticks.astype(np.float32)))


@pytest.mark.parametrize(
    "ticks, counts",
    [
        (np.random.default_rng(0).random((5, 60)) ** 20, [60, 0, 1, 51, 60]),
        (np.linspace(0, 1, 20_001)[None], [20_001]),  # every rounded value, and every tie
        (np.full((5, 3), 0.1234), [3] * 5),  # the longest text
        (np.zeros((0, 4)), []),
    ],
)
def test_the_payload_is_the_body_as_json(ticks, counts):
    message = message_of(ticks, counts)
    assert message.payload() == Message(message.levels, message.body).payload()
    assert [len(entry["ticks"]) for entry in message.body["channels"].values()] == counts


def test_it_can_be_sent_to_another_process():
    message = message_of(np.full((2, 3), 0.5), [3, 2])
    assert pickle.loads(pickle.dumps(message)).payload() == message.payload()
