"""A simulated data set as files: the samples as CSV, and the truth beside them as JSON."""

import io
import json
from pathlib import Path

import numpy as np

from netcp_core.errors import InputError
from netcp_core.model.tags import to_tagged
from netcp_core.simulation import Simulation
from netcp_stream.files.atomic import write_atomically


def write_simulation(path: Path, simulation: Simulation) -> Path:
    """One sample a second from time 0, so that a time is also a tick. Returns the truth's path."""
    if path.suffix.lower() != ".csv":
        raise InputError(f"the samples are written as CSV, so {path} must end in .csv")
    channels, length = simulation.y.shape
    names = [f"s{channel + 1}" for channel in range(channels)]
    table = io.BytesIO()
    rows = np.column_stack([np.arange(length), simulation.y.T])
    np.savetxt(table, rows, "%.10g", ",", header=",".join(["time_s", *names]), comments="")
    write_atomically(path, table.getvalue())
    truth = {
        "v": 1,
        "channels": names,
        "segments": to_tagged(simulation.segments),
        "edges": [
            {"leader": names[leader], "follower": names[follower]}
            for leader, follower in np.argwhere(simulation.adjacency)
        ],
        "changes": {
            name: np.flatnonzero(changes).tolist()
            for name, changes in zip(names, simulation.changes, strict=True)
        },
    }
    truth_path = path.with_suffix(".truth.json")
    write_atomically(truth_path, json.dumps(truth).encode() + b"\n")
    return truth_path
