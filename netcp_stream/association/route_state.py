"""What the routes' associator has learned, as a checkpoint holds it."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from netcp_core.routes.amplitudes import Terms
from netcp_core.routes.associator import Associator, state_from_arrays, state_to_arrays

if TYPE_CHECKING:
    from netcp_stream.association.route_table import RouteTable
    from netcp_stream.snapshots import Arrays

_OF_TERMS = ("offsets", "counts", "decay", "alike", "gains")


class Saved:
    """What a checkpoint held waits here for a route table."""

    def __init__(self) -> None:
        self.live: tuple[RouteTable, Associator, Terms] | None = None
        self.waiting: Arrays = {}

    def snapshot(self) -> Arrays:
        if self.waiting or not self.live:
            return dict(self.waiting)
        table, associator, terms = self.live
        arrays = state_to_arrays(associator.state)
        arrays["table"] = np.array(table.fingerprint, "S")
        arrays["watched"] = np.array([associator.channels["since"], associator.channels["until"]])
        arrays |= {f"terms.{name}": getattr(terms, name).copy() for name in _OF_TERMS}
        return arrays | (table.locator.to_arrays() if table.locator else {})

    def restore(self, arrays: Arrays) -> None:
        self.waiting = arrays

    def carry_over(self, table: RouteTable, patience: float) -> tuple[Associator, Terms, bool]:
        """Also says whether the state was of this table. Of another, only the medium is kept."""
        saved, self.waiting = self.snapshot(), {}
        is_same = "table" in saved and saved["table"].item().decode() == table.fingerprint
        if table.locator and "medium" in saved:
            table.locator.restore(saved, is_same)
        associator = Associator(table.routes(), table.timing, patience)
        terms = Terms.of(associator.routes, table.learned, table.log_gains)
        if is_same:
            associator.resume(state_from_arrays(saved))
            associator.channels["since"], associator.channels["until"] = saved["watched"]
        if is_same and np.array_equal(saved.get("terms.gains", ()), terms.gains):
            arrays: Any = {name: saved[f"terms.{name}"] for name in _OF_TERMS}
            terms = terms._replace(**arrays)
        self.live = table, associator, terms
        return associator, terms, is_same
