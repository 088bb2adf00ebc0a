import json

import pytest

from netcp_core import InputError
from netcp_stream.message import format_time, parse_time
from replay_tools import ReadOptions
from replay_tools.scoring import KnownOnset, Score, read_picks
from replay_tools.scoring.score import Detection
from replay_tools.synthetic import wave_network
from tests.support.commands import netcp

SECOND = 10**9
NETWORK = wave_network(2, 100, first=20, interval=30, follow=1)
ONSETS = [(name, time) for name, times in NETWORK.onsets.items() for time in times.tolist()]


def detections(channel, *times):
    return [Detection(channel, round(t * SECOND), round((t + 0.5) * SECOND)) for t in times]


def test_each_figure_by_hand():
    quiet = 10 * SECOND, 46 * SECOND
    picks = [
        KnownOnset("a", 50 * SECOND, quiet),
        KnownOnset("a", 90 * SECOND, quiet),
        KnownOnset("b", 50 * SECOND),
    ]
    found = detections("a", 5, 20, 49.9, 53, 70, 90.3) + detections("b", 20, 50.2)
    score = Score()
    score.add(picks, found, dict.fromkeys("ab", (0, 100 * SECOND)))
    assert score.summary() == pytest.approx(
        score.network.summary()
        | {
            "picks": 3,
            "found": 2,
            "found_share": 2 / 3,
            "false": 1,
            "quiet_channel_hours": 0.01,
            "false_per_channel_hour": 100,
            "median_onset_error": 0.15,
            "median_delay": 0.55,
            "alerts_per_found_pick": 1.5,
        }
    )


def test_with_no_quiet_spans_all_is_quiet_but_the_picks_and_their_codas():
    score, span = Score(), (0, 100 * SECOND)
    found = detections("N.A..Z", 10, 49.75, 64, 66, 99) + detections("N.B..Z", 10)
    score.add(
        [KnownOnset("A", 50 * SECOND), KnownOnset("A", 95 * SECOND)],
        found,
        {"N.A..Z": span, "N.B..Z": span},
    )
    assert (len(score.errors), score.false) == (1, 2)
    assert 3600 * score.quiet_hours == pytest.approx(100 - 15.25 - 5.25)


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("channel,time\nA,2024-03-04T05:06:07.5Z\n", {}),
        (
            "\ufeffPicks of March\r\n\r\nStation;Onset\r\nA;04.03.2024 05:06:07,5\r\n",
            {"day_first": True},
        ),
        ("Date\tTime\tChannel\n2024-03-04\t06:06:07.5\tA\n", {"timezone": "Europe/Berlin"}),
        ("channel,time\nA,1709528767.5\n", {}),
        ("channel,time (ms)\nA,1709528767500\n", {}),
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_picks_as_people_save_them(tmp_path, text, options, encoding):
    (tmp_path / "picks.csv").write_bytes(text.encode(encoding))
    picks = read_picks(tmp_path / "picks.csv", ReadOptions(**options))
    assert picks == [KnownOnset("A", parse_time("2024-03-04T05:06:07.5Z"))]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("channel,when\nA,1\n", "no column 'time'"),
        ("channel,time\n", "no rows"),
        ("channel,time\nA,03/04/2024 05:06:07\n", "--day-first"),
        ("channel,time\nA,2024-03-04 05:06:07\nB,soon\n", "'soon'"),
        ("channel,time\nA,5\nB,\n", "line 3: the time '' is not"),
        ("time,quiet_from\n5,1\n", "quiet_to"),
        ("time,quiet_from,quiet_to\n5,3,2\n", "quiet span"),
    ],
)
def test_a_doubtful_table_is_refused(tmp_path, text, cause):
    (tmp_path / "picks.csv").write_text(text)
    with pytest.raises(InputError, match=cause):
        read_picks(tmp_path / "picks.csv")


def test_picks_by_network_station_and_component_find_their_channel(tmp_path):
    (tmp_path / "picks.csv").write_text("network,station,channel,time\nN,A,Z,50\nN,B,Z,60\n")
    score, spans = Score(), dict.fromkeys(["N.A..Z", "N.B.00.Z"], (0, 100 * SECOND))
    found = detections("N.A..Z", 50, 60) + detections("N.B.00.Z", 60.1)
    score.add(read_picks(tmp_path / "picks.csv"), found, spans)
    assert score.errors == pytest.approx([0, 0.1])


def test_column_flags_count_for_the_picks_only_if_they_have_such_columns(tmp_path):
    options = ReadOptions(time_column=("Raised",), channel_column=("Pump",), timezone="Asia/Tokyo")
    for header in ("Pump,Raised", "channel,time"):
        (tmp_path / "picks.csv").write_text(f"{header}\nA,00:01:05\n")
        assert read_picks(tmp_path / "picks.csv", options) == [
            KnownOnset("A", 65 * SECOND, elapsed=True)
        ]


def test_the_command_scores_a_recording_a_named_file_and_saved_alerts_alike(tmp_path):
    recording = NETWORK.write(tmp_path / "waves.mseed")
    (tmp_path / "alerts.jsonl").write_text(netcp("detect", recording, "--json"))
    tables = {
        "dated": ["channel,time", *(f"{name},{format_time(t)}" for name, t in ONSETS)],
        "elapsed": ["file,channel,time (s)"]
        + [f"waves.mseed,{name},{(t - NETWORK.start_ns) / SECOND}" for name, t in ONSETS],
        "elsewhere": ["channel,time", f"other,{format_time(ONSETS[0][1])}"],
    }
    for name, lines in tables.items():
        (tmp_path / name).write_text("\n".join(lines))
    for arguments in (
        [tmp_path / "dated", recording],
        [tmp_path / "elapsed"],
        [tmp_path / "dated", "--alerts", tmp_path / "alerts.jsonl"],
    ):
        figures = json.loads(netcp("score", *arguments, "--json"))
        assert (figures["found"], figures["false"]) == (len(ONSETS), 0)
    assert "(100.0%)" in netcp("score", tmp_path / "elapsed")
    with pytest.raises(InputError, match="outside the recording"):
        netcp("score", tmp_path / "elsewhere", recording)
