"""An engine's snapshot: its parts' state, and what is needed to tell whether that still suits."""

import logging
from typing import Any

from netcp_core.errors import InputError
from netcp_stream import snapshots
from netcp_stream.engine import graphs
from netcp_stream.engine.migrations import VERSION, upgraded
from netcp_stream.engine.opening import Opening
from netcp_stream.engine.settings import EngineSettings
from netcp_stream.engine.stages import Running, start
from netcp_stream.engine.tally import Tally
from netcp_stream.graph.file import GraphFile
from netcp_stream.presets import Preset
from netcp_stream.snapshots import Arrays

log = logging.getLogger("netcp_stream.engine")

_DETECTORS = {"main", "second"}


def write(settings: EngineSettings, part: Running | Opening) -> tuple[dict[str, Any], Arrays]:
    state: dict[str, Any] = {"v": VERSION, "source": settings.source}
    state["parts"], arrays = snapshots.take(part)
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
    except InputError:
        raise
    except (LookupError, TypeError, ValueError) as error:
        raise InputError(f"the checkpoint is damaged: {error!r}") from None
    return stages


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
