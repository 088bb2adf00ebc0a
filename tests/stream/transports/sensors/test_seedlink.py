import asyncio
import hashlib
from contextlib import suppress

import numpy as np
import pytest

from netcp_stream import Packet
from netcp_stream.transports.sensors import open_source
from netcp_stream.transports.sensors import seedlink as source
from netcp_stream.transports.sensors.seedlink import client
from tests.support.scripted import Scripted
from tests.support.seedlink_server import ERROR_CODES, SeedLinkServer, header_of
from tests.support.sensor_formats import as_miniseed
from tests.support.waiting import wait_until

each_version = pytest.mark.parametrize("version", [3, 4])


def stream(name):
    samples = np.random.default_rng(0).integers(-9999, 9999, (1, 3000))
    return as_miniseed(Packet((name,), 10**18, 40.0, samples))[:12]


COLA, ANMO, NORTH = map(stream, ["IU.COLA.00.BHZ", "IU.ANMO.00.BHZ", "IU.COLA.00.BHN"])
BOTH = [record for pair in zip(COLA, ANMO, strict=True) for record in pair]


@pytest.fixture(autouse=True)
def hasty(monkeypatch):
    monkeypatch.setattr(source, "FIRST_PAUSE", 0.01)


def run(link, until):
    """The records that have come when `until(records)` holds."""

    async def receive():
        async def deliver(payload, sender):
            records.append(payload)

        await link.open()
        task = asyncio.create_task(link.run(deliver))
        async with asyncio.timeout(30):
            while not (until(records) or task.done()):
                await asyncio.sleep(0.01)
        task.cancel()
        with suppress(asyncio.CancelledError):
            await task

    records = []
    asyncio.run(receive())
    return records


def fetch(server, select, state, last):
    """All that comes up to the record `last`."""
    return run(open_source(f"{server.url}?select={select}", state), lambda got: last in got)


def miss(server, records):
    """These reach the server while no client is there. All but the last are then in the past."""
    server.records += records
    server.live_from = len(server.records) - 1


@each_version
def test_a_lost_connection_resumes_after_the_last_whole_record(version):
    with SeedLinkServer(COLA, version, cuts=[1800, 0, 1100]) as server:
        assert fetch(server, "IU_COLA:BHZ", None, COLA[-1]) == COLA
    assert server.commands.count("HELLO") == 4
    assert ("SELECT BHZ" if version == 3 else "SELECT *_B_H_Z") in server.commands


def test_a_restart_resumes_unless_the_file_is_damaged(tmp_path, caplog):
    with SeedLinkServer(COLA[:5]) as server:
        fetch(server, "IU_COLA", tmp_path, COLA[4])
        miss(server, COLA[5:])
        assert fetch(server, "IU_COLA", tmp_path, COLA[-1]) == COLA[5:]
        next(tmp_path.iterdir()).write_bytes(b"\xff\xfe")
        assert fetch(server, "IU_COLA", tmp_path, COLA[-1]) == COLA[-1:]
    assert "it is damaged" in caplog.text


def test_two_urls_to_one_server_each_keep_their_place_even_when_edited(tmp_path):
    with SeedLinkServer(BOTH[:6]) as server:
        fetch(server, "IU_COLA", tmp_path, COLA[2])
        fetch(server, "IU_ANMO", tmp_path, ANMO[2])
        miss(server, BOTH[6:12])
        assert fetch(server, "IU_COLA", tmp_path, COLA[5]) == COLA[3:6]
        assert fetch(server, "IU_ANMO", tmp_path, ANMO[5]) == ANMO[3:6]
        miss(server, BOTH[12:])
        assert fetch(server, "IU_ANMO,IU_COLA:BHZ", tmp_path, BOTH[-1]) == BOTH[12:]


@each_version
@pytest.mark.parametrize("select", ["IU_COLA", "IU_*"])
@pytest.mark.parametrize("first_number", [100, 1], ids=["kept", "wiped"])
def test_the_position_that_release_0_1_saved_is_used(tmp_path, version, select, first_number):
    with SeedLinkServer(COLA, version, live_from=11, first_number=first_number) as server:
        digest = hashlib.sha256(server.url.partition("//")[2].encode()).hexdigest()[:12]
        (tmp_path / f"seedlink-{digest}.state").write_text(
            f"#V2 StationID  Sequence  [Timestamp]\n{select} 104 {header_of(COLA[4]).starttime}\n"
        )
        received = fetch(server, select, tmp_path, COLA[-1])
    assert received[-7:] == COLA[5:]
    assert len(received) <= 9  # That file does not say where its last record ended.


@pytest.mark.parametrize(
    ("version", "behaviour", "most_named"),
    [
        (3, {}, 100),
        (4, {"capabilities": ["SEQWILDCARD"]}, 100),
        (4, {"capabilities": []}, 100),
        (4, {}, 1),
        (4, {"max_stations": 2}, 100),
    ],
)
def test_a_wildcard_resumes(tmp_path, monkeypatch, version, behaviour, most_named):
    monkeypatch.setattr(client, "MOST_NAMED", most_named)
    with SeedLinkServer(BOTH[:7], version, **behaviour) as server:
        fetch(server, "IU_*", tmp_path, BOTH[6])
        miss(server, BOTH[7:])
        assert fetch(server, "IU_*", tmp_path, BOTH[-1]) == BOTH[7:]


@each_version
@pytest.mark.parametrize("first_number", [1, 98, 5000], ids=["lower", "reused", "higher"])
def test_nothing_is_skipped_or_repeated_after_the_buffer_is_wiped(tmp_path, version, first_number):
    with SeedLinkServer(BOTH[:7], version) as server:
        fetch(server, "IU_COLA,IU_ANMO", tmp_path, BOTH[6])
        server.records, server.first_number = [], first_number
        miss(server, BOTH[5:20])
        assert fetch(server, "IU_COLA,IU_ANMO", tmp_path, BOTH[19]) == BOTH[7:20]
        miss(server, BOTH[20:])
        assert fetch(server, "IU_COLA,IU_ANMO", tmp_path, BOTH[-1]) == BOTH[20:]


@pytest.mark.parametrize("capabilities", [["TIME"], []])
def test_a_true_gap_at_the_place_of_resuming_costs_nothing_more(tmp_path, capabilities):
    with SeedLinkServer(COLA[:3], capabilities=capabilities) as server:
        fetch(server, "IU_COLA", tmp_path, COLA[2])
        miss(server, COLA[6:])
        assert fetch(server, "IU_COLA", tmp_path, COLA[-1]) == COLA[6:]


@each_version
def test_a_refused_number_falls_back_on_the_time_and_then_on_now(tmp_path, version, caplog):
    with SeedLinkServer(COLA[:3], version, refusals={r"DATA \d": "ARGUMENTS"}) as server:
        fetch(server, "IU_COLA", tmp_path, COLA[2])
        miss(server, COLA[3:8])
        assert fetch(server, "IU_COLA", tmp_path, COLA[7]) == COLA[3:8]
        miss(server, COLA[8:])
        server.capabilities = ()
        assert fetch(server, "IU_COLA", tmp_path, COLA[-1]) == COLA[-1:]
    assert "these start from now: IU_COLA" in caplog.text


@pytest.mark.parametrize(("version", "code"), [(3, "ERROR"), *((4, code) for code in ERROR_CODES)])
@pytest.mark.parametrize("command", ["STATION .*COLA", r"SELECT .*B_?H_?\?"])
def test_a_refused_station_is_named_and_costs_only_itself(version, code, command, caplog):
    with SeedLinkServer(BOTH, version, refusals={command: code}) as server:
        assert fetch(server, "IU_COLA:BH?,IU_ANMO", None, ANMO[-1]) == ANMO
    assert "the server refused IU_COLA" in caplog.text
    assert code in caplog.text


@pytest.mark.parametrize(
    ("version", "command"),
    [(3, each) for each in ("HELLO", "CAPABILITIES", "STATION", "SELECT", "DATA", "END")]
    + [(4, each) for each in ("HELLO", "SLPROTO", "USERAGENT", "STATION", "SELECT", "DATA", "END")],
)
def test_a_server_that_refuses_all_is_reported_and_tried_until_it_relents(version, command, caplog):
    with SeedLinkServer(COLA, version, refusals={command: "UNAUTHORIZED"}) as server:
        link = open_source(f"{server.url}?select=IU_COLA:BHZ")

        def has_all(records):
            if link.failures >= 2:
                server.refusals = {}
            return len(records) == len(COLA)

        assert run(link, has_all) == COLA
    assert link.failures >= 2
    assert f"{link.url}: " in caplog.text


def test_a_station_that_is_listed_twice_gets_both_selectors():
    with SeedLinkServer([*NORTH, *COLA], 4) as server:
        assert fetch(server, "IU_COLA:BHZ,IU_COLA:BHN", None, COLA[-1]) == [*NORTH, *COLA]


def test_a_record_that_cannot_be_read_is_counted_and_passed():
    broken = COLA[1][:22] + b"\x01\x90" + COLA[1][24:]  # The 400th day of the year.
    with SeedLinkServer([COLA[0], broken, COLA[2]]) as server:
        link = open_source(f"{server.url}?select=IU_COLA")
        assert run(link, lambda got: COLA[2] in got) == [COLA[0], COLA[2]]
    assert link.left_out["unreadable_record"] == 1


@each_version
def test_a_quiet_server_that_answers_is_kept(version, monkeypatch):
    monkeypatch.setattr(client, "ANSWER_SECONDS", 2.9)
    with SeedLinkServer([], version) as server:
        link = open_source(f"{server.url}?select=IU_COLA")
        run(link, lambda _: server.commands.count("INFO ID") == 4)
    assert link.failures == 0


def test_a_line_that_goes_dead_is_noticed(monkeypatch):
    monkeypatch.setattr(client, "ANSWER_SECONDS", 0.5)
    with SeedLinkServer(COLA) as server:
        link = open_source(f"{server.url}?select=IU_COLA")

        def has_failed(records):
            server.mute = bool(records)
            return server.mute and not link.connected

        run(link, has_failed)
    assert link.failures >= 1


@each_version
def test_a_misspelt_station_and_a_lost_server_show_in_the_daemon(
    tmp_path, version, monkeypatch, caplog
):
    monkeypatch.setattr(source, "QUIET_SECONDS", 1.0)
    with SeedLinkServer(COLA, version) as server:
        daemon = Scripted(tmp_path, ingest=f"{server.url}?select=IU_COLA,IU_AMNO")
        with daemon:
            wait_until(lambda: "nothing has come from IU_AMNO in" in caplog.text, 30)
            assert daemon.metric("netcp_seedlink_selections_missing") == 1
            assert daemon.is_ready()
            server.__exit__()
            wait_until(lambda: daemon.metric("netcp_transport_failures_total"), 30)
            assert daemon.request("/readyz") == (503, f"not connected to {daemon.ingest}\n")
