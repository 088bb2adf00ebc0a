import json

import pytest

from netcp_core.errors import InputError
from tests.support.commands import netcp

CATALOGUE = """{time},latitude,longitude,{magnitude}
2024-03-04T05:00:00Z,10,179.95,5.0
2024-03-04T05:00:02Z,10,179.95,3.0
2024-03-04T05:10:00Z,10,170,4.0
2024-03-04T05:20:00Z,10,179.95,2.0
2024-03-04T05:30:00Z,10,179.95,
"""


def event(clock, is_located, **fields):
    time = f"2024-03-04T05:{clock}Z"
    named = {"v": 1, "kind": "event", "id": clock, "revision": 0, "source": "main", "channel": "a"}
    members = [{"channel": "a", "time": time, "change_id": "c"}]
    origin = {"origin": {"time": time, "latitude": 10, "longitude": -179.95, "depth": 5}}
    fields |= {"time": time, "issued": time, "common_mode": False, "members": members}
    return json.dumps(named | fields | (origin if is_located else {}))


@pytest.mark.parametrize("headings", [("origin", "magnitude"), ("time", "mag")])
def test_magnitudes_are_scored_against_a_catalogue(tmp_path, headings):
    (tmp_path / "quakes.csv").write_text(CATALOGUE.format(time=headings[0], magnitude=headings[1]))
    events = [
        event("00:01", True, magnitude=4.6, magnitude_error=0.3),
        event("10:00", True, magnitude=4.0, magnitude_error=0.3),  # a thousand km off
        event("20:06", False, magnitude=2.2, magnitude_error=0.5),
    ]
    (tmp_path / "alerts.jsonl").write_text("\n".join(events))
    arguments = (
        "score",
        tmp_path / "quakes.csv",
        "--catalogue",
        "--alerts",
        tmp_path / "alerts.jsonl",
    )
    assert json.loads(netcp(*arguments, "--json")) == {
        "earthquakes": 4,
        "found": 2,
        "with_magnitude": 2,
        "magnitude_error": 0.3,
        "magnitude_bias": -0.1,
        "magnitude_coverage": 0.5,
        "largest": [5.0, 4.6],
    }
    assert "The largest, of 5.0, was given 4.6" in netcp(*arguments)
    (tmp_path / "quakes.csv").write_text("time,size\n2024-03-04T05:00:00Z,5\n")
    with pytest.raises(InputError, match="no earthquake with a magnitude"):
        netcp(*arguments)
