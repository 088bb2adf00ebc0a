"""A saved table is read by the names of its fields."""

import numpy as np
import pytest

from netcp_core.errors import InputError
from netcp_stream.detectors.table import Table

LAYOUT = np.dtype([("count", "i8"), ("inner", [("values", "f8", (3,))])])


def test_fields_may_have_moved_and_others_may_be_gone():
    inner = [("gone", "i1"), ("values", "f8", (3,))]
    saved, table = (
        np.array([((9, [1, 2, 3]), 7)], [("inner", inner), ("count", "i8")]),
        Table(a=LAYOUT),
    )
    table.restore({"a": saved})
    assert (table.size, table["a"].dtype, table["a"]["count"][0]) == (1, LAYOUT, 7)
    assert table["a"]["inner"]["values"].tolist() == [[1, 2, 3]]


@pytest.mark.parametrize(
    "layout",
    [
        [("count", "i8")],
        [("count", "f8"), ("inner", [("values", "f8", (3,))])],
        [("count", "i8"), ("inner", [("values", "f8", (1,))])],
        "f8",
    ],
)
def test_a_missing_field_or_one_of_another_layout_is_refused(layout):
    with pytest.raises(InputError, match="another preset or version"):
        Table(a=LAYOUT).restore({"a": np.zeros(2, layout)})
