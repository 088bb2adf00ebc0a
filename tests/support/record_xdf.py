"""Makes tests/replay/readers/recorded.xdf with LabRecorder, since no Python library writes XDF.

LSL listens on every interface, so give it a network of its own:

    unshare -rn sh -c 'ip link set lo up; python -m tests.support.record_xdf LabRecorderCLI OUT.xdf'
"""

import subprocess
import sys
import time

import numpy as np

NAMES, RATE, BURST_AT = ["C3", "C4"], 100.0, 40


def signal():
    """A minute of noise in microvolts, which turns into a strong rhythm after `BURST_AT` s."""
    seconds = np.arange(60 * RATE) / RATE
    noise = np.random.default_rng(0).normal(0, 10, (len(NAMES), len(seconds)))
    return (noise + 150 * np.sin(2 * np.pi * 6 * seconds) * (seconds >= BURST_AT)).round()


def record(recorder, path):
    import pylsl

    info = pylsl.StreamInfo("Amplifier", "EEG", len(NAMES), RATE, "int16", "amplifier")
    info.set_channel_labels(NAMES)
    eeg = pylsl.StreamOutlet(info)
    markers = pylsl.StreamOutlet(pylsl.StreamInfo("Cues", "Markers", 1, 0, "string", "cues"))
    command = [recorder, path, "type='EEG'", "type='Markers'"]
    with subprocess.Popen(command, stdin=subprocess.PIPE) as process:
        assert eeg.wait_for_consumers(30) and markers.wait_for_consumers(30)
        time.sleep(2)
        markers.push_sample(["go"])
        for second in np.split(signal().T.astype(np.int16), 60):
            time.sleep(1 - time.monotonic() % 1)
            eeg.push_chunk(second.copy())
        time.sleep(2)
        process.communicate(b"\n")


if __name__ == "__main__":
    record(*sys.argv[1:])
