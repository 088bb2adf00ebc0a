"""Simulated plant signals with the faults that real ones have, as tables and as MQTT messages."""

import json
from datetime import UTC, datetime

import numpy as np

START = 1_742_277_600  # 2025-03-18T06:00:00Z


def level(mean, sigma, length, step=0.0, at=None, digits=2):
    """White noise about `mean`, which moves by `step` at the row `at`."""
    values = np.random.default_rng(0).normal(mean, sigma, length)
    return (values + step * (np.arange(length) >= (at or length))).round(digits)


def written(second, pattern="%Y-%m-%dT%H:%M:%S"):
    return datetime.fromtimestamp(START + second, UTC).strftime(pattern)


def write_table(path, seconds, **columns):
    """A wide table with a row every `seconds` from START."""
    rows = enumerate(zip(*columns.values(), strict=True))
    lines = [",".join([f"{START + k * seconds:.1f}", *map(str, row)]) for k, row in rows]
    path.write_text("\n".join([",".join(["time", *columns]), *lines]))
    return path


def messages(topic, seconds, values, document=lambda at, x: {"ts": START + at, "value": x}):
    """The second, topic and payload of a message every `seconds`."""
    rows = enumerate(np.asarray(values).tolist())
    return [(k * seconds, topic, json.dumps(document(k * seconds, x))) for k, x in rows]


def oven_after_a_stale_message():
    """A reading from three days before, when the oven was hot; then a step of 3 at 06:25:00."""
    stale = json.dumps({"ts": START - 3 * 86_400, "value": 180.0})
    live = messages("plant/oven", 10, level(20, 0.2, 200, step=3, at=150))
    return [("plant/oven", stale), *(message[1:] for message in live)]
