"""One refit, by `netcp fit` in a low-priority child, so that no fault of it reaches detection."""

from __future__ import annotations

import asyncio
import logging
import subprocess
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from pydantic import ValidationError

from netcp_stream.graph.worth import TrialVerdict
from netcp_stream.refresh.history import Archives
from netcp_stream.refresh.settings import RefreshSettings

if TYPE_CHECKING:
    from netcp_stream.presets import Preset

log = logging.getLogger(__name__)

_POLL_SECONDS = 0.1


class FitFailed(Exception):
    """The child gave no graph. The message says why."""


@dataclass(frozen=True)
class FitOptions:
    """What the engine runs with, which its graph must be fitted with too."""

    preset: Preset | None = None
    seed: int = 0
    channels: Sequence[str] = ()
    exclude: Sequence[str] = ()
    stations: Path | None = None
    detector: str | None = None  # A plug-in is loaded only if it is asked for by name.
    thresholds: Path | None = None

    @property
    def finds_onsets(self) -> bool:
        """Whether the detector lists its onsets, so that a refit needs no samples."""
        from netcp_stream.detectors.registry import detector_of

        return self.preset is None or detector_of(self.preset).kind.takes_onsets

    def arguments(self, folder: Path, fitting: bool = True) -> list[str]:
        """The preset goes whole, as a file in `folder`: a name leaves the tick to the data."""
        preset_file = folder / "preset.json"
        if self.preset:
            preset_file.write_text(self.preset.model_dump_json(), encoding="utf-8")
        # Joined with "=", so that a pattern that starts with "-" is not taken for an option.
        return [
            *([f"--seed={self.seed}"] if fitting else []),
            *([f"--preset={preset_file}"] if self.preset else []),
            *([f"--stations={self.stations}"] if self.stations and fitting else []),
            *([f"--thresholds={self.thresholds}"] if self.thresholds and fitting else []),
            *([f"--detector={self.detector}"] if self.detector else []),
            *(f"--channels={pattern}" for pattern in self.channels),
            *(f"--exclude={pattern}" for pattern in self.exclude),
        ]


async def run_fit(
    arguments: Sequence[str], log_file: Path, timeout: float, verb: str = "fit"
) -> None:
    """Raises FitFailed or OSError. However this ends, even by cancellation, the child has too."""
    command = [sys.executable, "-P", "-m", "netcp_stream.refresh.background", verb, *arguments]
    # Not asyncio's own subprocesses: they do not work on the selector loop that MQTT needs on
    # Windows. A session of its own keeps a Ctrl-C meant for the daemon from reaching the child.
    with (
        log_file.open("wb") as output,
        subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=output, stderr=output, start_new_session=True
        ) as child,
    ):
        try:
            async with asyncio.timeout(timeout):
                while child.poll() is None:
                    await asyncio.sleep(_POLL_SECONDS)
        except TimeoutError:
            raise FitFailed(f"it was stopped after {timeout:g} s") from None
        finally:
            child.kill()
    if child.returncode < 0:
        raise FitFailed(f"it was killed by signal {-child.returncode}")
    if child.returncode:
        lines = log_file.read_text(errors="replace").strip().splitlines()
        raise FitFailed(lines[-1] if lines else f"exit status {child.returncode}")


_FIRST_BUDGET = 180.0  # With no graph there are no warnings, and a rough one is better than none.
_READING_SECONDS = 1800.0  # What a child may take to read the record, beyond its budget.


class Refused(Exception):
    """A graph is not put to use. `outcome` labels a metric."""

    def __init__(self, outcome: str, cause: object) -> None:
        super().__init__(cause)
        self.outcome = outcome


class RefitResult(NamedTuple):
    """There is a graph at `path`, unless `verdict` is against it. A fit of samples gives none."""

    path: Path
    verdict: TrialVerdict | None


class Refitter:
    def __init__(self, history: Archives, folder: Path, settings: RefreshSettings) -> None:
        self._history, self._folder, self._settings = history, folder, settings

    async def fill_archive(self, options: FitOptions) -> None:
        """Find the onsets of a record that is older than the archive, as after an upgrade."""
        onsets = self._history.onsets
        if onsets.is_filled or not options.finds_onsets:
            return
        async with self._history.record_files() as files:
            log.info(
                "filling %s from %.0f s of record", onsets.path, self._history.recorder.seconds
            )
            try:
                if files:
                    await self._run("onsets", [f"--output={onsets.path}"], options, files)
            except Refused as refusal:
                log.error("the onset archive could not be filled from the record: %s", refusal)
                return
        await asyncio.to_thread(onsets.write, filled=True)

    async def fit(self, options: FitOptions, rival: Path | None) -> RefitResult:
        """From the onset archive, or from the record for a detector that lists no onsets."""
        history, folder = self._history, self._folder
        await history.flush()
        await self.fill_archive(options)
        graph, verdict = folder / "candidate.json", folder / "verdict.json"
        budget = self._settings.budget
        if options.finds_onsets and not rival:
            budget = min(budget, _FIRST_BUDGET)
        arguments = [f"--output={graph}", f"--budget={budget}"]
        arguments += [f"--warm-start={rival}"] if rival else []
        if options.finds_onsets and history.onsets.seconds:
            log.info("refitting the graph on an archive of %d onsets", history.onsets.count)
            arguments += [f"--onsets={history.onsets.path}", f"--refit={verdict}"]
            await self._run("fit", arguments, options, stale=(graph, verdict))
            return RefitResult(graph, _read_verdict(verdict))
        async with history.record_files() as files:
            if not files:
                raise Refused("no_data", "the record is empty, or is turned off")
            log.info("refitting the graph on %.0f s of data", history.recorder.seconds)
            await self._run("fit", arguments, options, files, stale=(graph,))
        return RefitResult(graph, None)

    async def _run(
        self,
        command: str,
        arguments: Sequence[str],
        options: FitOptions,
        files: Sequence[Path] = (),
        stale: Sequence[Path] = (),
    ) -> None:
        log_file = self._folder / f"{command}.log"
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
            for path in stale:
                path.unlink(missing_ok=True)
            shared = options.arguments(self._folder, fitting=command == "fit")
            given = [*arguments, *shared, "--", *map(str, files)]
            timeout = 2 * self._settings.budget + _READING_SECONDS
            await run_fit(given, log_file, timeout, command)
        except (FitFailed, OSError) as error:
            raise Refused("failed", f"{error} (see {log_file})") from None


def _read_verdict(path: Path) -> TrialVerdict:
    try:
        return TrialVerdict.model_validate_json(path.read_bytes())
    except (OSError, ValidationError) as error:
        raise Refused("corrupt", f"the fit left no verdict: {error}") from None
