"""Runs `netcp fit` as a low-priority child, so that no fault of a fit can reach detection."""

from __future__ import annotations

import asyncio
import subprocess
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from netcp_stream.presets import Preset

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
