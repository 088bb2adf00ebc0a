"""Keeps what an engine published, and scores its probabilities against what happened."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from netcp_stream.engine import Engine, EngineSettings
from netcp_stream.graph.file import GraphFile
from netcp_stream.message import parse_time
from netcp_stream.packet import Packet
from netcp_stream.presets import Preset
from replay_tools.detection import run_engine

Alert = dict[str, Any]
Onsets = Mapping[str, NDArray[np.int64]]  # by channel, sorted
Pairs = tuple[NDArray[np.float64], NDArray[np.bool_]]  # probabilities, and whether each came true


@dataclass
class Published:
    """`hops` has, for each channel, the end of its data and its forecast at each hop."""

    preset: Preset
    alerts: list[Alert] = field(default_factory=list)
    hops: dict[str, list[tuple[int, float]]] = field(default_factory=lambda: defaultdict(list))

    @property
    def start_ns(self) -> int:
        return min(hops[0][0] for hops in self.hops.values())

    @property
    def end_ns(self) -> int:
        return max(hops[-1][0] for hops in self.hops.values())

    def first(self, kind: str) -> list[Alert]:
        return [alert for alert in self.alerts if alert["kind"] == kind and not alert["revision"]]

    def last(self, kind: str) -> list[Alert]:
        return list({a["id"]: a for a in self.alerts if a["kind"] == kind}.values())

    def onsets(self) -> Onsets:
        """The times of the `change` alerts, as first published."""
        times: dict[str, list[int]] = {channel: [] for channel in self.hops}
        for change in self.first("change"):
            times[change["channel"]].append(parse_time(change["time"]))
        return {channel: np.sort(np.array(each, np.int64)) for channel, each in times.items()}

    def forecasts(self, onsets: Onsets) -> Pairs:
        """Each hop's forecast, and whether the channel has an onset within the horizon."""
        horizon_ns, pairs = round(self.preset.horizon * 1e9), []
        for channel, hops in self.hops.items():
            heads, chances = map(np.array, zip(*hops, strict=True))
            whole = heads + horizon_ns <= heads[-1]
            happened = any_between(onsets[channel], heads, heads + horizon_ns)
            pairs.append((chances[whole], happened[whole]))
        chances, happened = map(np.concatenate, zip(*pairs, strict=True))
        return chances, happened


def run(packets: Iterable[Packet], preset: Preset, graph: GraphFile | None) -> Published:
    result = Published(preset)
    for message in run_engine(Engine(EngineSettings(preset), graph), packets):
        if message.is_alert:
            result.alerts.append(message.body)
        elif message.levels == ("probabilities",):
            for channel, entry in message.body["channels"].items():
                head_ns = parse_time(entry["start"]) + len(entry["ticks"]) * preset.tick_ns
                result.hops[channel].append((head_ns, entry["forecast"]))
    return result


def any_between(times: NDArray[np.int64], first_ns: Any, end_ns: Any) -> Any:
    return times.searchsorted(end_ns) > times.searchsorted(first_ns)


def brier(chances: NDArray[np.float64], happened: NDArray[np.bool_]) -> float:
    return float(np.mean((chances - happened) ** 2))
