"""Coverage-guided fuzzing of the live decoders: `pip install atheris` first.

An input is a few payloads for one decoder, so the formats that keep state are reached too. Any
exception but PacketError, any warning, or any packet that the engine could not take is a finding.
"""

import argparse
import re
import subprocess
import sys
import tempfile
from collections.abc import Iterable
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import orjson
from pymseed import DataEncoding, MS3Record

from netcp_stream import Clock, Onset, Packet
from netcp_stream.refusal import REASONS, PacketError
from netcp_stream.wire import Decoder, SensorSettings, encode

SEPARATOR = b"\xfe\xfe\xfe"

# In a process of its own: the decoders are instrumented on import, and libFuzzer never returns.
_FUZZER = """
import sys, warnings, atheris
with atheris.instrument_imports(include=["netcp_stream"]):
    from benchmarks.fuzz import SEPARATOR, check_payloads
warnings.simplefilter("error")
atheris.Setup(sys.argv, lambda data: check_payloads(data.split(SEPARATOR), len(data) % 2 or None))
atheris.Fuzz()
"""
_WORDS = ["null", "true", "NaN", "-Infinity", "e308", "e-308", "9999999999", "[]", "{}", "[[", "]]"]
_WORDS += [
    "value",
    "timestamp",
    "traces",
    "dtype",
    "<f8",
    "<i4",
    "0001-01-01",
    "9999-12-31",
    "ud800",
]


def _miniseed(version: int, encoding: DataEncoding) -> bytes:
    record = MS3Record()
    record.formatversion, record.encoding, record.reclen = version, encoding, 128
    record.sourceid, record.starttime, record.samprate = "FDSN:XX_A__B_H_Z", 10**18, 40.0
    return b"".join(record.generate([3, -1, 400, 70_000, 5], "i"))


def _field(number: int, value: int | bytes) -> bytes:
    """One field of a protobuf message."""

    def varint(whole: int) -> bytes:
        return bytes([whole]) if whole < 128 else bytes([whole % 128 + 128]) + varint(whole // 128)

    if isinstance(value, int):
        return varint(number * 8) + varint(value)
    return varint(number * 8 + 2) + varint(len(value)) + value


def _sparkplug(kind: int, second: int, metric: bytes) -> bytes:
    return bytes([kind]) + _field(1, 10**12 + 1000 * second) + _field(2, metric) + _field(3, second)


# A payload that starts with one of the first few bytes is sent, without it, on that topic.
_TOPICS = ["NBIRTH/n", "NDATA/n", "NDEATH/n", "DBIRTH/n/d", "DDATA/n/d", "DDEATH/n/d"]
_METRIC = _field(1, b"flow") + _field(2, 7) + _field(4, 3) + _field(10, 5)
SPARKPLUG = [
    _sparkplug(0, 0, _METRIC + _field(9, _field(1, b"Quality") + _field(2, _field(3, 192)))),
    _sparkplug(4, 1, _field(1, b"pump") + _field(5, 1) + _field(18, _field(2, _METRIC))),
    _sparkplug(2, 2, _field(1, b"bdSeq") + _field(11, 0)),
]
EXAMPLES = [
    encode(Packet(("a", "b"), 10**18, 100.0, np.arange(6, dtype="<i2").reshape(2, 3))),
    b'{"v": 1, "channels": ["a"], "start_ns": 5, "rate": 2.5, "samples": [[1, null, NaN]]}',
    encode(Onset("a", 10**18, 0.5, "P", 2e-7)),
    b'{"v": 1, "kind": "onset", "channel": "a", "time_ns": 5, "probability": 1, "phase": "S", '
    b'"amplitude": 3}',
    b'{"v": 1, "kind": "clock", "time_ns": 5}',
    b'{"device_id": "7", "device_t": 1.6e9, "sr": 31.25, "x": [1], "y": [2], "z": [3]}',
    b'{"device_id": "7", "cloud_t": 1.6e9, "traces": [{"sr": 31.25, "x": [1, 2.5]}]}',
    b'{"time": "2024-01-01T00:00:00+01:00", "flow": 1.5, "unit": "l/s"}',
    b'{"Time": "2024-01-01T00:00:00", "id": 7, "ENERGY": {"Power": [1, "2.5"], "Relay": "ON"}}',
    b'[{"model": "A", "id": 3, "time": "1700000000.5", "t": nan, "s": [{"name": "a", "v": 1}]}]',
    b'{"d": {"device_id": "7", "traces": [{"x": [1, 2.5]}]}}',
    b"-21.5",
    b"OFF",
    *SPARKPLUG,
    b"{'EHZ', 1582315130.292, 14168, -14927}",
    _miniseed(2, DataEncoding.STEIM2),
    _miniseed(2, DataEncoding.INT32),
    _miniseed(3, DataEncoding.STEIM1),
]
_SEQUENCES = [
    [b"{'EHZ', %.3f, 1, 2}" % (1e9 + k / 50) for k in range(10)],
    [b'{"a": 1, "ts": %d}' % (1_700_000_000 + k) for k in range(8)],
    [b"1"] * 48,
    [b'{"value": %d, "ts": %d}' % (k, 1_700_000_000 + k**3) for k in range(8)],
    [b'{"id": %d, "count": %d}' % (k % 2, k) for k in range(14)],
    [SPARKPLUG[0], *(_sparkplug(1, k, _field(2, 7) + _field(10, k)) for k in range(1, 9))],
]


def check_payloads(payloads: Iterable[bytes], rate: float | None = None) -> bool:
    """Decode in order, and assert what holds for any input. True if none was refused.

    With a `rate`, plain readings come out at once, and without one their rate is measured.
    """
    decoder, accepted = Decoder(sensors=SensorSettings(rate=rate, request_rebirth=True)), True
    for count, payload in enumerate(payloads):
        topic, now_ns = "plant/pump", count * 10**9
        if payload and payload[0] < len(_TOPICS):
            topic, payload = f"spBv1.0/g/{_TOPICS[payload[0]]}", payload[1:]
        try:
            for item in decoder.decode(payload, topic, arrival_ns=now_ns) + decoder.poll(now_ns):
                if isinstance(item, Packet):
                    _check_packet(item)
                else:
                    _check_onset(item)
        except PacketError as error:
            assert error.reason in REASONS
            assert str(error).isprintable()
            accepted = False
    Decoder().recall(orjson.loads(orjson.dumps(decoder.memory())))
    return accepted


def _check_onset(item: Onset | Clock) -> None:
    assert type(item.time_ns) is int
    assert abs(item.time_ns) < 2**63
    if isinstance(item, Onset):
        assert item.channel.encode()
        assert item.probability is None or 0 <= item.probability <= 1
        assert item.phase is None or item.phase.encode()
        assert item.amplitude is None or np.isfinite(item.amplitude)


def _check_packet(packet: Packet) -> None:
    rows, count = packet.samples.shape
    assert rows == len(set(packet.channels)) == len(packet.channels)
    assert all(name.encode() for name in packet.channels)
    assert count > 0
    assert packet.samples.dtype.kind in "if"
    assert 1e-5 <= packet.rate <= 1e5
    assert type(packet.start_ns) is int
    assert -(2**63) < packet.start_ns < packet.end_ns < 2**63


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--seconds", type=int, default=240)
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args(argv)
    if find_spec("atheris") is None:
        print("skipped: fuzzing needs `pip install atheris`")
        return
    seconds = 5 if options.quick else options.seconds
    with tempfile.TemporaryDirectory() as folder:
        corpus, words = Path(folder, "corpus"), Path(folder, "words")
        corpus.mkdir()
        words.write_text("".join(f'"{word}"\n' for word in _WORDS))
        for number, seed in enumerate([*EXAMPLES, *map(SEPARATOR.join, _SEQUENCES)]):
            (corpus / str(number)).write_bytes(seed)
        flags = [f"-max_total_time={seconds}", f"-seed={options.seed}", "-max_len=600"]
        flags += [f"-dict={words}", f"-artifact_prefix={folder}/", "-timeout=30"]
        command = [sys.executable, "-c", _FUZZER, str(corpus), *flags]
        done = subprocess.run(command, capture_output=True, text=True, errors="replace")
    if done.returncode:
        sys.exit(f"a finding:\n{done.stdout[-4000:]}\n{done.stderr[-4000:]}")
    runs, edges, kept = re.findall(r"#(\d+)\s+DONE +cov: (\d+) .* corp: (\d+)", done.stderr)[-1]
    print(f"{'seconds':>8} {'inputs':>10} {'branches':>9} {'corpus':>7}")
    print(f"{seconds:>8} {runs:>10} {edges:>9} {kept:>7}   nothing but PacketError")


if __name__ == "__main__":
    main()
