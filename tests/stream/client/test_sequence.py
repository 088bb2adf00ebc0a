from urllib.error import URLError

import pytest
from hypothesis import given
from hypothesis import strategies as st

from netcp_stream.client.sequence import Sequencer, fetch_alerts


def alert(seq, source="main", journal="j"):
    return {"source": source, "journal": journal, "seq": seq}


def status(seq, uptime=1e6, **fields):
    return alert(seq) | {"uptime_seconds": uptime, "start_seq": 0, "first_seq": 1} | fields


def journal_of(last, first=1):
    def fetch(http, since, journal):
        return [alert(seq, journal=journal) for seq in range(max(since + 1, first), last + 1)][:3]

    return fetch


def unreachable(*_):
    raise ConnectionRefusedError


def seqs(alerts):
    return [each["seq"] for each in alerts]


@given(st.lists(st.integers(1, 30)))
def test_whatever_is_lost_repeated_or_reordered_each_alert_comes_once_in_order(delivered):
    sequencer = Sequencer(fetch=journal_of(30))
    got = list(sequencer.on_status(status(0), "url"))
    for seq in delivered:
        got += sequencer.on_alert(alert(seq))
    got += sequencer.on_status(status(30), "url")
    assert seqs(got) == list(range(1, 31))
    assert sequencer.missed == 0


def test_history_is_fetched_only_when_asked_for_or_raised_on_our_watch():
    assert seqs(Sequencer(fetch=journal_of(9)).on_status(status(9), "url")) == []
    assert seqs(Sequencer(7, journal_of(9)).on_status(status(9), "url")) == [8, 9]
    young = status(9, uptime=0, start_seq=6)
    assert seqs(Sequencer(fetch=journal_of(9)).on_status(young, "url")) == [7, 8, 9]


def test_a_hole_that_cannot_be_filled_is_counted_and_said(caplog):
    sequencer = Sequencer(0, unreachable)
    assert seqs(sequencer.on_status(status(5), "url")) == []
    assert seqs(sequencer.on_alert(alert(1))) == [1]  # Late, but not given up on.
    assert seqs(sequencer.on_alert(alert(5))) == [5]
    assert sequencer.missed == 3
    assert "missed alerts 2 to 4" in caplog.text
    assert [seqs(sequencer.on_alert(alert(seq))) for seq in (3, 3, 4, 5)] == [[3], [], [4], []]
    assert sequencer.missed == 1


def test_alerts_pruned_from_the_journal_count_as_missed():
    sequencer = Sequencer(0, journal_of(9, first=8))
    assert seqs(sequencer.on_status(status(9), "url")) == [8, 9]
    assert sequencer.missed == 7


def test_sources_count_apart_and_a_new_journal_starts_again():
    sequencer = Sequencer(fetch=journal_of(2))
    assert seqs([*sequencer.on_alert(alert(40)), *sequencer.on_alert(alert(7, "b"))]) == [40, 7]
    assert seqs(sequencer.on_status(status(2, journal="new"), "url")) == [1, 2]
    assert sequencer.missed == 0


def test_an_address_in_a_status_cannot_name_a_file(tmp_path):
    (tmp_path / "alerts?since=0&journal=j").write_text("[]")
    with pytest.raises(URLError, match="unknown url type"):
        fetch_alerts(tmp_path.as_uri(), 0, "j")
