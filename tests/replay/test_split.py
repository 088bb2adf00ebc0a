"""`netcp split` gives each channel to one forwarder, in configs that a daemon accepts."""

import pytest
from typer.testing import CliRunner

from netcp_cli.main import app
from netcp_core import InputError
from netcp_stream.channels.selection import ChannelFilter
from netcp_stream.daemon import Service, load_config
from netcp_stream.graph.file import write_graph
from replay_tools.split import share_channels
from tests.support.graphs import known_graph

VERTICALS = ["XX.A..HHZ", "XX.A..HNZ", "XX.AB..HHZ", "flow [l/s]", 'a "tag"*', "box/x"]


def configs(folder, names):
    write_graph(folder / "graph.json", known_graph(names, []))
    arguments = ["split", str(folder / "graph.json"), "--parts", "3", "-o", str(folder / "parts")]
    said = CliRunner().invoke(app, arguments).output.splitlines()
    return [load_config(folder / "parts" / line.rpartition("/")[2]) for line in said[3:]]


@pytest.mark.parametrize(
    ("names", "unlisted"), [(VERTICALS, ["XX.A..HHN", "box/y"]), ([*VERTICALS, "XX.A..HHN"], [])]
)
def test_each_channel_and_its_horizontals_have_one_forwarder(tmp_path, names, unlisted):
    hub, *forwarders = configs(tmp_path, names)
    assert Service(hub).graph.channels == tuple(names)
    assert all(Service(each).links.forward for each in forwarders)
    filters = [ChannelFilter(each.engine.channels, each.engine.exclude) for each in forwarders]
    takers = {name: [k for k in range(3) if filters[k](name)] for name in [*names, *unlisted]}
    assert all(len(each) == 1 for each in takers.values())
    assert takers["XX.A..HHZ"] == takers["XX.A..HNZ"] == takers["XX.A..HHN"]


def test_shares_are_even_and_need_enough_stations():
    assert list(map(len, share_channels(list("abcdefgh"), 3))) == [3, 3, 2]
    with pytest.raises(InputError, match="1 stations into 2"):
        share_channels(VERTICALS[:2], 2)
