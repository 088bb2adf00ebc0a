"""A time stamp means the same in a live message as in a file."""

import json
from datetime import datetime
from zoneinfo import ZoneInfo

import pytest

from netcp_stream.message import parse_time
from netcp_stream.refusal import PacketError
from netcp_stream.wire import Decoder, SensorSettings
from replay_tools import ReadOptions, open_recording

SECOND = 10**9
ARRIVAL = parse_time("2024-04-03T10:00:05Z")
ROME = ZoneInfo("Europe/Rome")
SPRING, AUTUMN = (parse_time(f"2024-{day}T01:00:00Z") // SECOND for day in ("03-31", "10-27"))


def live(stamp, **settings):
    decoder = Decoder(sensors=SensorSettings(rate=1, **settings))
    payload = json.dumps({"time": stamp, "value": 1}).encode()
    return decoder.decode(payload, "t", arrival_ns=ARRIVAL)[0].start_ns


@pytest.mark.parametrize(
    "stamp",
    [
        *("946684800", 946_684_800_000, 946_684_800 * 10**6, 946_684_800 * 10**9),
        *(20000101000000, "200001010000", "2000-01-01T00", "1999-W52-6", "20000101T0100+01"),
        *("2000/01/01 00:00:00", "31.12.1999 23:00:00 -01:00", "Sat, 01 Jan 2000 00:00:00 GMT"),
        *("1999-12-31 19:00:00 EST", "Jan 1, 2000 12:00:00 AM"),
    ],
)
def test_a_message_and_a_file_read_a_stamp_alike(tmp_path, stamp):
    (tmp_path / "a.csv").write_text(f'time,x\n"{stamp}",1.5\n"{stamp}",2.5\n')
    in_a_file = open_recording(tmp_path / "a.csv", ReadOptions(rate=1)).start_ns
    assert live(stamp) == in_a_file == 946_684_800 * SECOND


def test_a_small_number_is_an_uptime_unless_its_field_is_named():
    assert live(946_684_800) == ARRIVAL
    assert live(946_684_800, time_field="time") == 946_684_800 * SECOND


@pytest.mark.parametrize("date", ["03/04/2024", "04/03/2024", "03.04.24"])
def test_arrival_settles_the_order_of_a_date(date):
    assert live(f"{date} 10:00:00") == ARRIVAL - 5 * SECOND


@pytest.mark.parametrize("date", ["05/06/2024", "24-04-13"])
def test_a_date_that_arrival_does_not_settle_is_refused(date):
    with pytest.raises(PacketError, match="several orders"):
        live(f"{date} 10:00:00")


def dated(decoder, seconds, arrival=lambda second: second + 0.2, delayed=False):
    """The seconds given to readings that a device in Rome stamps with its wall clock."""
    packets = []
    for second in seconds:
        stamp = f"{datetime.fromtimestamp(second, ROME):%Y-%m-%dT%H:%M:%S}"
        payload, arrival_ns = json.dumps({"Time": stamp, "x": 1}), round(arrival(second) * SECOND)
        packets += decoder.decode(payload.encode(), "t", arrival_ns=arrival_ns, delayed=delayed)
    return [packet.start_ns // SECOND for packet in packets]


def in_rome(step):
    return Decoder(sensors=SensorSettings(timezone="Europe/Rome", rate=1 / step))


@pytest.mark.parametrize("change", [SPRING, AUTUMN])
@pytest.mark.parametrize(
    ("step", "arrival", "delayed"),
    [
        (60, lambda second: second + 0.2, False),
        (3600, lambda second: second + 0.2, False),
        (60, lambda second: second + 3600, False),
        (60, lambda second: AUTUMN + 10**7 + second / 10**5, False),
        (900, lambda second: AUTUMN + 3 * 3600, True),
    ],
    ids=["live", "hourly", "an hour late", "replayed", "backlog"],
)
def test_readings_run_on_evenly_when_the_clocks_change(change, step, arrival, delayed):
    seconds = range(change - 7200, change + 7200, step)
    assert dated(in_rome(step), seconds, arrival, delayed) == list(seconds)


@pytest.mark.parametrize("first", [AUTUMN - 1800, AUTUMN + 1800])
def test_a_first_reading_in_the_repeated_hour_is_dated_by_its_arrival(first):
    assert dated(in_rome(60), [first]) == [first]


def test_a_reading_that_is_delivered_again_stays_in_its_own_hour():
    seconds = [AUTUMN - 600, AUTUMN - 540, AUTUMN - 600, AUTUMN - 480]
    assert max(dated(in_rome(60), seconds, lambda _: AUTUMN - 500)) == AUTUMN - 480


def test_the_backlog_after_a_restart_goes_on_in_the_second_hour():
    before, after = in_rome(60), in_rome(60)
    dated(before, range(AUTUMN - 600, AUTUMN, 60))
    after.recall(json.loads(json.dumps(before.memory())))
    seconds = range(AUTUMN, AUTUMN + 600, 60)
    assert dated(after, seconds, lambda _: AUTUMN + 9000, delayed=True) == list(seconds)


@pytest.mark.parametrize("change", [SPRING, AUTUMN])
def test_a_zone_that_was_found_from_arrival_follows_summer_time_and_loses_no_reading(change):
    seconds = range(change - 1200, change + 1200, 60)
    assert dated(Decoder(), seconds) == list(seconds)[1:]
