"""The files that `netcp fit` writes."""

import logging
from collections.abc import Sequence
from dataclasses import astuple, dataclass
from importlib.util import find_spec
from pathlib import Path

import netcp_core as nc
from netcp_core.errors import InputError
from netcp_stream.files.atomic import check_outputs, write_atomically
from netcp_stream.graph.file import write_graph
from netcp_stream.graph.worth import TrialVerdict
from replay_tools.fitting.fit import Fit
from replay_tools.fitting.graphml import write_graphml

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Outputs:
    graph: Path
    report: Path | None = None
    graphml: Path | None = None
    arviz: Path | None = None
    verdict: Path | None = None

    def check(self, inputs: Sequence[Path]) -> None:
        check_outputs(self._paths(), inputs)
        if self.arviz and not all(map(find_spec, ["arviz_base", "h5netcdf", "h5py"])):
            raise InputError("--arviz needs an extra: pip install 'netcp[arviz]'")

    def write(self, fit: Fit, title: str) -> None:
        """The graph goes first, so that no failure in the others can lose it."""
        write_graph(self.graph, fit.graph)
        if fit.graph.verdict:
            self.write_verdict(fit.graph.verdict)
        if self.graphml:
            write_graphml(self.graphml, fit.graph)
        if self.arviz:
            chains = nc.to_arviz(fit.posterior, fit.graph.channels)
            write_atomically(self.arviz, bytes(chains.to_netcdf(engine="h5netcdf")))
        if self.report:
            from replay_tools.report import write_fit_report

            write_fit_report(self.report, fit, title)
        log.info("wrote %s", ", ".join(map(str, self._paths())))

    def write_verdict(self, verdict: TrialVerdict) -> None:
        if self.verdict:
            write_atomically(self.verdict, verdict.model_dump_json(indent=2).encode())

    def _paths(self) -> list[Path]:
        return [path for path in astuple(self) if path]
