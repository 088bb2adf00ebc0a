"""The exports that a command was asked for."""

import logging
from dataclasses import astuple, dataclass
from pathlib import Path

from netcp_core.errors import InputError
from netcp_stream.files.atomic import replacing, write_atomically

from .annotations import annotations
from .findings import Findings
from .quakeml import quakeml
from .tables import alert_table, write_csv, write_npz

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Exports:
    """Each field is the flag of the same name."""

    csv: Path | None = None
    quakeml: Path | None = None
    mne: Path | None = None
    probabilities: Path | None = None

    def __post_init__(self) -> None:
        if self.mne and self.mne.suffix != ".txt":
            raise InputError(f"--mne {self.mne}: MNE reads this form only from a name ending .txt")
        if self.probabilities and self.probabilities.suffix.lower() not in (".csv", ".npz", ""):
            raise InputError(f"--probabilities {self.probabilities}: end it with .csv or .npz")

    @property
    def paths(self) -> list[Path]:
        return [path for path in astuple(self) if path]

    def write(self, findings: Findings, start_ns: int | None = None) -> None:
        """`start_ns` is the time of the recording's first sample, where there is a recording."""
        alerts = findings.alerts()
        if self.csv:
            write_atomically(self.csv, alert_table(alerts))
        if self.quakeml:
            write_atomically(self.quakeml, quakeml(alerts))
            if all(alert["kind"] != "event" for alert in alerts):
                log.warning("%s has no picks, because there was no event", self.quakeml)
        if self.mne:
            write_atomically(self.mne, annotations(alerts, start_ns))
        if self.probabilities:
            _write_probabilities(self.probabilities, findings, saved=start_ns is None)
        if self.paths:
            log.info("wrote %s", ", ".join(map(str, self.paths)))


def _write_probabilities(path: Path, findings: Findings, saved: bool) -> None:
    if not findings.ticks.channels():
        why = "save them with `watch --json --topic probabilities`" if saved else "too little data"
        raise InputError(f"there are no change probabilities to write to {path}: {why}")
    with replacing(path) as file:
        write = write_npz if path.suffix.lower() == ".npz" else write_csv
        write(file, findings.ticks, findings.tick_ns)
