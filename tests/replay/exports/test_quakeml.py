"""What an analyst finds in the QuakeML, as ObsPy reads it."""

import json
from pathlib import Path

import pytest
from lxml import etree

from netcp_stream.message import format_time
from replay_tools.exports import Exports, Findings
from replay_tools.exports.findings import read_messages
from tests.support.waveforms import obspy

START_NS = 1_700_000_000 * 10**9
SCHEMAS = Path(obspy.__file__).parent / "io/quakeml/data"
PLACE = {"time": format_time(START_NS), "latitude": 45.1, "longitude": 9.9, "depth": -0.4}
ERRORS = {"time_error": 0.2, "horizontal_error": 1.5, "depth_error": 2.5}


def arrival(channel, seconds, **fields):
    time = format_time(START_NS + seconds * 10**9)
    return {"channel": channel, "time": time, "change_id": f"{channel}-{seconds}", **fields}


def event(members, **fields):
    first = members[0]
    named = {"v": 1, "kind": "event", "id": "e", "revision": 0, "source": "main"}
    return named | first | {"issued": first["time"], "members": members} | fields


def catalogue(folder, *alerts):
    """Saved, read again and exported, and then checked against both forms of the schema."""
    (folder / "saved").write_text("".join(json.dumps(each) + "\n" for each in alerts))
    findings = Findings()
    for body in read_messages(folder / "saved"):
        findings.add(body)
    Exports(quakeml=folder / "a.xml").write(findings)
    document = etree.parse(folder / "a.xml")
    etree.XMLSchema(file=str(SCHEMAS / "QuakeML-1.2.xsd")).assertValid(document)
    etree.RelaxNG(file=str(SCHEMAS / "QuakeML-1.2.rng")).assertValid(document)
    return obspy.read_events(folder / "a.xml")


def test_an_origin_has_its_arrivals_and_its_quality(tmp_path):
    near, far = {"distance": 11.1195, "azimuth": 0.0}, {"distance": 55.5975, "azimuth": 250.0}
    members = [
        arrival("XX.A", 2, phase="P", residual=0.0, **near),
        arrival("XX.B", 9, phase="P", residual=-0.3, **far),
        arrival("XX.C", 10),
    ]
    later = [arrival("XX.A", 4, phase="S", residual=0.1, **near)]
    known = PLACE | ERRORS | {"rms": 0.18, "gap": 250.0, "stations": 2}
    (found,) = catalogue(tmp_path, event(members, later=later, origin=known))

    origin, picks = found.preferred_origin(), {pick.resource_id: pick for pick in found.picks}
    assert (origin.depth, origin.depth_errors.uncertainty, origin.comments) == (-400, 2500, [])
    assert [
        (picks[it.pick_id].waveform_id.id, it.phase, it.time_residual, it.distance, it.azimuth)
        for it in origin.arrivals
    ] == [("XX.A..", "P", 0, 0.1, 0), ("XX.B..", "P", -0.3, 0.5, 250), ("XX.A..", "S", 0.1, 0.1, 0)]
    quality = origin.quality
    assert (quality.standard_error, quality.azimuthal_gap) == (0.18, 250)
    assert (quality.used_station_count, quality.associated_station_count) == (2, 3)
    assert (quality.used_phase_count, len(picks)) == (3, 4)
    assert (quality.minimum_distance, quality.maximum_distance) == (0.1, 0.5)


@pytest.mark.parametrize("errors", [ERRORS, {}])
def test_an_older_origin_claims_nothing_that_it_lacks(tmp_path, errors):
    (found,) = catalogue(tmp_path, event([arrival("A", 2, phase="P")], origin=PLACE | errors))
    origin = found.preferred_origin()
    assert (origin.quality.standard_error, origin.arrivals[0].time_residual) == (None, None)
    assert origin.time_errors.uncertainty == errors.get("time_error")
    assert "below the stations" in origin.comments[0].text


def test_a_distant_event_has_picks_with_a_direction_and_no_origin(tmp_path):
    wave = {"distant": True, "bearing": 310.0, "apparent_speed": 20.0}
    (found,) = catalogue(tmp_path, event([arrival("A", 2), arrival("B", 3)], **wave))
    assert not found.origins and "distant" in found.comments[0].text
    assert [(it.backazimuth, it.horizontal_slowness) for it in found.picks] == [(310, 5.56)] * 2


def test_an_origin_with_no_latitude_is_a_comment(tmp_path):
    known = {"time": PLACE["time"], "x": 1.5, "y": -2.0, "depth": 3.0}
    (found,) = catalogue(tmp_path, event([arrival("A", 2, phase="P")], origin=known))
    assert not found.origins and "x 1.5 km, y -2.0 km, depth 3.0 km" in found.comments[0].text


def test_a_retracted_event_and_a_damaged_one_are_left_out(tmp_path):
    members = [arrival("A", 2, phase="P")]
    merged = [event(members, id="m"), event(members, id="m", revision=1, retracted=True)]
    damaged = event(members, id="d", origin=PLACE | {"depth": "deep"})
    found = catalogue(tmp_path, *merged, damaged, event(members, origin=PLACE))
    assert [each.resource_id.id for each in found] == ["smi:local/netcp/event/e"]


def test_a_pick_keeps_the_codes_that_its_name_has(tmp_path):
    codes = {
        "ARRO": ".ARRO..",
        "ARRO.HHZ": ".ARRO..HHZ",
        "IV.ARRO": "IV.ARRO..",
        "IV.ARRO.": "IV.ARRO..",
        "IV.ARRO.00": "IV.ARRO.00.",
        "IV.ARRO.HHZ": "IV.ARRO..HHZ",
        "IV.ARRO..HH": "IV.ARRO..HH",
        "IV.ARRO.00.HH?": "IV.ARRO.00.HH?",
    }
    (found,) = catalogue(tmp_path, event([arrival(name, k) for k, name in enumerate(codes)]))
    assert [pick.waveform_id.id for pick in found.picks] == list(codes.values())


@pytest.mark.parametrize("origin", [{"origin": PLACE}, {}])
def test_a_magnitude_has_its_error_and_its_origin(tmp_path, origin):
    alert = event([arrival("XX.A", 2)], magnitude=4.9, magnitude_error=0.3, **origin)
    (found,) = catalogue(tmp_path, alert)
    magnitude = found.preferred_magnitude()
    assert (magnitude.mag, magnitude.mag_errors.uncertainty) == (4.9, 0.3)
    assert magnitude.origin_id == found.preferred_origin_id
