"""`netcp export`: saved alerts as files for other tools."""

from contextlib import nullcontext, suppress
from pathlib import Path
from typing import Annotated

import typer

from netcp_cli.options import AlertsCsv, Mne, Probabilities, QuakeMl
from netcp_core.errors import InputError

Saved = Annotated[
    list[Path],
    typer.Argument(
        metavar="FILE...",
        help="Saved from `netcp watch --json`, `netcp detect --json` or /alerts; - is a pipe.",
        show_default=False,
    ),
]


def export(
    files: Saved,
    csv: AlertsCsv = None,
    quakeml: QuakeMl = None,
    mne: Mne = None,
    probabilities: Probabilities = None,
) -> None:
    """Turn saved alerts into CSV, QuakeML or MNE annotations.

    Each alert's last revision is written, unless it was retracted. `netcp detect` takes the same
    flags.
    """
    from netcp_stream.files.atomic import check_outputs
    from replay_tools.exports import Exports, Findings
    from replay_tools.exports.findings import read_messages

    exports, findings = Exports(csv, quakeml, mne, probabilities), Findings()
    if not exports.paths:
        raise InputError("say what to write: --csv, --quakeml, --mne or --probabilities")
    check_outputs(exports.paths, inputs=files)
    for path in files:
        # Ctrl-C is how a pipe from `netcp watch` ends.
        with suppress(KeyboardInterrupt) if str(path) == "-" else nullcontext():
            for body in read_messages(path):
                findings.add(body)
    exports.write(findings)
