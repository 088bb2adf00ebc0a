import json

import numpy as np
import pytest

from netcp_core.errors import InputError
from netcp_stream.channels.stations import Position
from netcp_stream.graph.file import read_graph, write_graph
from tests.support.graphs import known_graph

NAMES = ["a", 'b "/#\n', "ç"]


@pytest.fixture
def path(tmp_path):
    graph = known_graph(NAMES, [NAMES[:2]], positions={"a": Position(1.0, -2.0, 350.0)})
    write_graph(tmp_path / "graph.json", graph)
    return tmp_path / "graph.json"


def test_round_trip(path):
    graph, written = read_graph(path), known_graph(NAMES, [NAMES[:2]])
    assert (graph.channels, graph.edges) == (written.channels, written.edges)
    assert graph.preset == written.preset
    assert graph.positions == {"a": (1.0, -2.0)}
    assert graph.positions["a"].elevation == 350
    np.testing.assert_array_equal(graph.draws.parameters, written.draws.parameters)


def test_other_programs_can_read_it_as_plain_json(path):
    document = json.loads(path.read_bytes())
    assert (document["v"], document["channels"], document["tick"]) == (1, NAMES, 0.04)
    [edge] = document["edges"]
    assert (edge["leader"], edge["follower"], edge["probability"]) == (*NAMES[:2], 1.0)
    assert {"segments", "impulse", "preset", "draws", "diagnostics"} <= set(document)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_survives_a_windows_editor(path, encoding):
    path.write_text(path.read_text("utf-8"), encoding, newline="\r\n")
    assert read_graph(path).channels == tuple(NAMES)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"v": 2}, "version 2.*upgrade"),
        ({"format": "other"}, "not a graph file"),
        ({"channels": ["a", "a", "b"]}, "listed twice"),
        ({"channels": NAMES[:2]}, "lists 2 channels, but its draws have 3"),
        ({"edges": [{"leader": "a", "follower": "z", "probability": 1}]}, "names 'z'"),
        ({"edges": [{"leader": "a", "follower": "ç", "probability": 2}]}, "probability"),
        ({"draws": {}}, "draws lack"),
        ({"preset": {"name": "seismic"}}, "tick"),
    ],
)
def test_an_inconsistent_file_is_refused_with_the_cause(path, changes, message):
    path.write_text(json.dumps(json.loads(path.read_bytes()) | changes))
    with pytest.raises(InputError, match=message):
        read_graph(path)


def test_a_missing_or_truncated_file_is_refused(path):
    path.write_bytes(path.read_bytes()[:200])
    with pytest.raises(InputError, match="cut short"):
        read_graph(path)
    with pytest.raises(InputError, match="cannot read"):
        read_graph(path.with_name("absent.json"))
