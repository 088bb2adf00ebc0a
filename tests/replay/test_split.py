import random
import tomllib
from collections import Counter
from itertools import combinations, pairwise, product

import pytest

from netcp_core.errors import InputError
from netcp_stream.channels.selection import ChannelFilter
from netcp_stream.graph.file import read_graph
from replay_tools.split import partition, split_graph, write_parts
from tests.support.graphs import known_graph


@pytest.mark.parametrize(("nodes", "parts"), [(12, 2), (11, 2), (8, 3)])
@pytest.mark.parametrize("seed", range(6))
def test_cuts_as_little_as_exhaustive_search(nodes, parts, seed):
    rng = random.Random(seed)
    edges = {pair: rng.random() for pair in combinations(range(nodes), 2) if rng.random() < 0.35}
    links = [{} for _ in range(nodes)]
    for (i, j), weight in edges.items():
        links[i][j] = links[j][i] = weight

    def cut(side):
        return sum(weight for (i, j), weight in edges.items() if side[i] != side[j])

    def even(side):
        sizes = [side.count(part) for part in range(parts)]
        return max(sizes) - min(sizes) <= 1

    found = partition(links, parts, 0.0, rng)
    assert even(found)
    assert cut(found) == pytest.approx(
        min(map(cut, filter(even, product(range(parts), repeat=nodes))))
    )


def test_a_grid_is_cut_straight_across():
    names = [f"{x} {y}" for x in range(24) for y in range(10)]
    edges = [(f"{x} {y}", f"{x + 1} {y}") for x in range(23) for y in range(10)]
    edges += [(f"{x} {y}", f"{x} {y + 1}") for x in range(24) for y in range(9)]
    random.Random(0).shuffle(names)
    assert len(split_graph(known_graph(names, edges), 2).cut) == 10


def test_separate_lines_are_not_cut_and_components_stay_together():
    lines = [[f"N.S{line}{k}..HHZ" for k in range(5)] for line in range(8)]
    names = [name[:-1] + axis for line in lines for name in line for axis in "ZN"]
    split = split_graph(known_graph(names, [pair for line in lines for pair in pairwise(line)]), 4)
    assert split.cut == ()
    for part in split.parts:
        assert list(Counter(name[:-1] for name in part).values()) == [2] * 10


def test_each_config_selects_exactly_its_own_channels(tmp_path):
    names = ["flow [l/s]", "flow l", "*", 'a"\\\n', "é", "z"]
    graph = known_graph(names, pairwise(names))
    split = split_graph(graph, 2)
    assert [(edge.leader, edge.follower) for edge in split.cut] == [(names[2], names[3])]
    for part, path in zip(split.parts, write_parts(tmp_path, graph, split, "hall"), strict=True):
        config = tomllib.loads(path.read_text(encoding="utf-8"))
        assert config["source"] == path.stem
        assert tuple(ChannelFilter(config["engine"]["channels"]).choose(names)) == part
        assert read_graph(config["graph"]).likely_edges() == set(pairwise(part))


def test_more_parts_than_stations_is_refused():
    with pytest.raises(InputError, match="2 stations into 3 parts"):
        split_graph(known_graph("ab", []), 3)
