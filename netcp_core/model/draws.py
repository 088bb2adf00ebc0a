"""A sample of graphs: what a fit learns, and what the rolling window runs on."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from netcp_core.arrays import Floats, Indices
from netcp_core.checks import whole
from netcp_core.errors import InputError
from netcp_core.impulses.base import Impulse
from netcp_core.impulses.listed import FAMILIES
from netcp_core.model.tags import from_tagged, to_tagged


@dataclass(frozen=True, eq=False)
class GraphDraws:
    """Graphs over one list of edges, as a posterior holds them. See `DelayedGraph` for an example.

    Args:
        impulse: the family of the edges.
        channels: how many channels there are.
        leader, follower: by edge, the channels' numbers.
        present: (draws, edges); whether a draw holds an edge.
        parameters: (draws, edges, 3), in the family's order. They mean nothing where an edge is
            absent.
        background: (draws, channels, 2); each channel's background weight, and its rate a tick.
    """

    impulse: Impulse
    channels: int
    leader: Indices
    follower: Indices
    present: NDArray[np.bool_]
    parameters: Floats
    background: Floats

    def __post_init__(self) -> None:
        if not isinstance(self.impulse, FAMILIES):
            raise InputError(f"{self.impulse!r} is not an impulse family")
        whole("the number of channels", self.channels, least=0)
        self._check_shapes()
        ends = np.concatenate([self.leader, self.follower])
        if ((ends < 0) | (ends >= self.channels)).any():
            raise InputError(f"an edge names a channel outside 0 to {self.channels - 1}")
        if (self.leader == self.follower).any():
            raise InputError("a channel cannot lead itself")
        if np.unique(self.leader * self.channels + self.follower).size < self.leader.size:
            raise InputError("an edge is listed twice")
        self._check_values()

    def __len__(self) -> int:
        return len(self.background)

    def shares(self) -> Floats:
        """Each edge's part of its follower's total weight, (draws, edges), in a weighted family."""
        weight = self.parameters[..., 0] * self.present
        total = self.background[..., 0].copy()
        np.add.at(total.T, self.follower, weight.T)
        return weight / total[:, self.follower]

    def select(self, channels: Sequence[int] | Indices) -> GraphDraws:
        """The graph among these channels alone, numbered in the order given."""
        chosen = np.asarray(channels, dtype=np.int64)
        number = np.full(self.channels, -1)
        number[chosen] = np.arange(chosen.size)
        kept = (number[self.leader] >= 0) & (number[self.follower] >= 0)
        background = self.background[:, chosen]
        if self.impulse.traits.weighted:
            # A lost leader's weight passes to the background at rate 0, so no other hazard moves.
            lost = np.zeros((len(self), self.channels))
            weight = self.parameters[..., 0] * self.present * ~kept
            np.add.at(lost.T, self.follower, weight.T)
            background[..., 1] *= background[..., 0] / (background[..., 0] + lost[:, chosen])
            background[..., 0] += lost[:, chosen]
        edges = number[self.leader[kept]], number[self.follower[kept]]
        present, parameters = self.present[:, kept], self.parameters[:, kept]
        return GraphDraws(self.impulse, chosen.size, *edges, present, parameters, background)

    def to_dict(self) -> dict[str, Any]:
        """Ready for JSON. Each draw lists only the edges that it holds."""
        return {
            "impulse": to_tagged(self.impulse),
            "channels": self.channels,
            "leader": self.leader.tolist(),
            "follower": self.follower.tolist(),
            "graphs": [
                {
                    "edges": np.flatnonzero(present).tolist(),
                    "parameters": parameters[present].tolist(),
                    "background": background.tolist(),
                }
                for present, parameters, background in zip(
                    self.present, self.parameters, self.background, strict=True
                )
            ],
        }

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> GraphDraws:
        try:
            leader, follower = (np.array(stored[end], np.int64) for end in ("leader", "follower"))
            graphs = stored["graphs"]
            present = np.zeros((len(graphs), leader.size), bool)
            parameters = np.zeros((*present.shape, 3))
            for draw, graph in enumerate(graphs):
                edges = np.array(graph["edges"], np.uint32)
                present[draw, edges] = True
                parameters[draw, edges] = np.reshape(graph["parameters"], (edges.size, 3))
            background = np.array([graph["background"] for graph in graphs], float)
            impulse, channels = from_tagged(stored["impulse"]), stored["channels"]
        except KeyError as error:
            raise InputError(f"the graph draws lack {error}") from None
        except (ValueError, TypeError, IndexError, OverflowError) as error:
            raise InputError(f"the graph draws are malformed: {error}") from None
        return cls(impulse, channels, leader, follower, present, parameters, background)

    def _check_shapes(self) -> None:
        draws, edges = len(self), self.leader.size
        if draws == 0:
            raise InputError("there must be at least one draw of the graph")
        for name, shape in [
            ("leader", (edges,)),
            ("follower", (edges,)),
            ("present", (draws, edges)),
            ("parameters", (draws, edges, 3)),
            ("background", (draws, self.channels, 2)),
        ]:
            if (actual := getattr(self, name).shape) != shape:
                raise InputError(f"{name} must have shape {shape}, not {actual}")

    def _check_values(self) -> None:
        weight, rate = self.background[..., 0], self.background[..., 1]
        _require("background_weight", weight, weight > 0, "above 0")
        _require("background_rate", rate, (rate >= 0) & (rate < 1), "at least 0 and below 1")
        for rule in self.impulse.rules(self.parameters[self.present]):
            _require(*rule)


def _require(name: str, values: Floats, fine: NDArray[np.bool_], rule: str) -> None:
    if (wrong := values[~(fine & np.isfinite(values))]).size:
        raise InputError(f"{name} must be {rule}, not {wrong[0]:g}")
