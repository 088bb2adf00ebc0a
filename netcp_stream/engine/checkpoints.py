"""An engine's snapshot: its parts' state, and what is needed to tell whether that still suits."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from netcp_core.errors import InputError
from netcp_stream import snapshots
from netcp_stream.engine import graphs, shares
from netcp_stream.engine.forwarder import Forwarder
from netcp_stream.engine.migrations import VERSION, upgraded
from netcp_stream.engine.opening import Opening
from netcp_stream.engine.settings import EngineSettings
from netcp_stream.engine.stages import Running, start
from netcp_stream.engine.tally import Tally
from netcp_stream.graph.file import GraphFile
from netcp_stream.presets import Preset
from netcp_stream.snapshots import Arrays

log = logging.getLogger("netcp_stream.engine")

Saved = tuple[dict[str, Any], Arrays]

_DETECTORS = {"main", "second"}
_SHARES = "workers"


def write(settings: EngineSettings, part: Running | Opening, copy: bool = True) -> Saved:
    state: dict[str, Any] = {"v": VERSION, "source": settings.source}
    state["parts"], arrays = snapshots.take(part, copy)
    if not isinstance(part, Opening):
        # Without the user's settings, so that one which is removed does not stay in force.
        state["preset"] = part.untuned.model_dump(mode="json")
        state["detector"] = _detector_of(part.preset)
    return state, arrays


def read(
    state: dict[str, Any],
    arrays: Arrays,
    settings: EngineSettings,
    running: Preset | None,
    graph: GraphFile | None,
    tally: Tally,
) -> Running | Opening:
    """`running` is the preset that the engine has started on, if it has."""
    version = state.get("v")
    if version not in range(1, VERSION + 1):
        raise InputError(
            f"the checkpoint has format version {version}, and this NetCP reads up to {VERSION}"
        )
    try:
        state, arrays = upgraded(state, arrays)
        if state["source"] != settings.source:
            raise InputError(f"the checkpoint was made by the source {state['source']!r}")
        if "preset" not in state:
            snapshots.restore(opening := Opening(settings, tally), state["parts"], arrays)
            return opening
        saved = Preset.model_validate(state["preset"])
        graphs.check_suits(running or settings.preset, saved, "the checkpoint")
        if (running or saved).window != saved.window:
            raise InputError("the checkpoint was made with a window of another length")
        if not (settings.forwards or "analysis" in state["parts"]):
            raise InputError("the checkpoint was made by a forwarder")
        stages = start(running or saved, settings, graph, tally)
        _restore(stages, state, arrays, whole=version == VERSION)
        _gather(stages, shares_in((state, arrays)), replace(settings, forwards=True))
    except InputError:
        raise
    except (LookupError, TypeError, ValueError) as error:
        raise InputError(f"the checkpoint is damaged: {error!r}") from None
    return stages


def read_share(saved: Saved, settings: EngineSettings, preset: Preset, tally: Tally) -> Forwarder:
    """One worker's part of a snapshot."""
    share = read(*saved, settings, preset, None, tally)
    assert isinstance(share, Forwarder)
    return share


def with_shares(hub: Saved, saved: Sequence[Saved | None]) -> Saved:
    """One snapshot of a hub and its workers."""
    state, arrays = hub
    for k, share in enumerate(saved):
        arrays |= {f"{_SHARES}.{k}.{name}": it for name, it in share[1].items()} if share else {}
    return state | {_SHARES: [share and share[0] for share in saved]}, arrays


def without_shares(state: dict[str, Any]) -> dict[str, Any]:
    return state | {_SHARES: []}


def shares_in(whole: Saved) -> list[Saved | None]:
    def under(prefix: str) -> Arrays:
        return {k.removeprefix(prefix): it for k, it in whole[1].items() if k.startswith(prefix)}

    states = enumerate(whole[0].get(_SHARES, ()))
    return [state and (state, under(f"{_SHARES}.{k}.")) for k, state in states]


def _gather(stages: Running, saved: Sequence[Saved | None], settings: EngineSettings) -> None:
    """Detect here what workers detected."""
    for share in filter(None, saved):
        worker = read_share(share, settings, stages.untuned, Tally())
        shares.gather(worker.frontend, stages.frontend)


def _restore(stages: Running, state: dict[str, Any], arrays: Arrays, whole: bool) -> None:
    parts = state["parts"]
    if state["detector"] == _detector_of(stages.preset):
        snapshots.restore(stages, parts, arrays, whole)
        return
    log.warning("the detector or its settings have changed, so the channels warm up again")
    saved = parts["frontend"]["samples"]
    detections = {key: saved["detections"][key] for key in saved["detections"].keys() - _DETECTORS}
    samples = saved | {"detections": detections}
    parts = parts | {"frontend": parts["frontend"] | {"samples": samples}}
    snapshots.restore(stages, parts, arrays, whole=False)
    feed = stages.frontend.samples
    feed.detections.resume(feed.timelines, afresh=True)


def _detector_of(preset: Preset) -> dict[str, Any]:
    """All that shapes a detector's state."""
    return preset.model_dump(mode="json", include={"conditioning", "min_duration"})
