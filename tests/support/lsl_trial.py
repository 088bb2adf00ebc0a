"""Real LSL outlets and a real daemon. Run in a network namespace: liblsl listens everywhere.

    python -m tests.support.lsl_trial FOLDER

Streams FOLDER/signal.npy, and prints what the daemon and `inspect` made of it as JSON.
"""

import json
import socket
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

from netcp_stream.daemon import Config
from netcp_stream.daemon.survey import listen
from tests.support.daemon import Daemon

NAME, RATE = "Amp's 1", 128
LABELS = ["Fp1", "Fp2", "C3", "C4"]

# The sender's steady clock is a day ahead of ours, as another computer's would be.
_OTHER_COMPUTER = ["unshare", "--time", "--monotonic", "86400", "--fork", "--kill-child"]


def outlet(name, labels, kind="EEG", rate=RATE, form="float32"):
    import pylsl

    info = pylsl.StreamInfo(name, kind, len(labels), rate, form, f"{name} id")
    channels = info.desc().append_child("channels")
    for label in labels:
        channels.append_child("channel").append_child_value("label", label)
    return pylsl.StreamOutlet(info)


def send(folder, first, stop, start_utc):
    """Stays until its input is closed, since what a lost stream left unread is dropped."""
    import pylsl

    stream, samples = outlet(NAME, LABELS), np.load(Path(folder, "signal.npy"))
    assert stream.wait_for_consumers(120)
    start = start_utc - time.time() + pylsl.local_clock()
    wobble = np.random.default_rng(0).normal(0, 0.01, stop)
    for k in range(first, stop, 16):
        last = start + (k + 15) / RATE + (wobble[k] if k > first else 0)
        stream.push_chunk(samples[:, k : k + 16].T.tolist(), last)
    sys.stdin.read()


def main(folder):
    assert [name for _, name in socket.if_nameindex()][:1] == ["lo"]
    assert not subprocess.check_output(["ip", "-o", "address"]), "not in a namespace of its own"
    subprocess.run(["ip", "link", "set", "lo", "up"], check=True)
    length, start_utc = np.load(Path(folder, "signal.npy")).shape[1], time.time() - 1000
    with Daemon(folder, ingest="lsl://Amp's%201") as daemon:
        for first, stop in ((0, 10 * RATE), (10 * RATE, length)):
            code = f"from {__spec__.name} import send; send{(folder, first, stop, start_utc)}"
            command = [*_OTHER_COMPUTER, sys.executable, "-c", code]
            with subprocess.Popen(command, stdin=subprocess.PIPE):
                daemon.wait_for_samples(stop * len(LABELS), timeout=120)
        result = {
            "start": start_utc,
            "alerts": daemon.alerts(),
            "samples": daemon.metric("netcp_samples_total"),
            "faults": daemon.metric("netcp_stream_faults_total"),
        }
    print(json.dumps(result | {"log": daemon.log, "inspected": inspect_several()}))


def inspect_several():
    from threading import Thread

    streams = [outlet("A", ["Cz", "Cz", ""]), outlet("B", ["Cz"], form="int16")]
    others = [outlet("Cues", ["cue"], rate=0, form="string"), outlet("C", ["x"], kind="Gaze")]

    def push(stream):
        if stream.wait_for_consumers(60):
            stream.push_chunk([[1] * stream.channel_count] * 32)

    for stream in streams:
        Thread(target=push, args=[stream], daemon=True).start()
    summary = listen("lsl://?type=EEG", Config(), 1)
    assert not any(other.have_consumers() for other in others)
    return {each["name"]: each["samples"] for each in summary["channels"]}


if __name__ == "__main__":
    main(sys.argv[1])
