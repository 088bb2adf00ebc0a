from netcp_stream.daemon.inbox import Governor


def levels(governor, seconds, speed, waited, fill=0.1):
    """The level each second, while data time runs at `speed` times the clock's."""
    return [governor.observe(now, waited, fill, round(now * speed * 1e9)) for now in seconds]


def test_a_replay_that_outruns_real_time_sheds_nothing_however_long_its_queue():
    assert set(levels(Governor(), range(20), speed=30, waited=15)) == {0}


def test_falling_behind_sheds_step_by_step_and_catching_up_undoes_it():
    governor = Governor()
    assert levels(governor, range(7), speed=0.8, waited=3) == [0, 0, 1, 1, 2, 2, 2]
    assert levels(governor, range(7, 12), speed=1, waited=0.1) == [2, 1, 1, 0, 0]


def test_a_queue_near_its_bound_sheds_at_once():
    assert levels(Governor(), [0], speed=30, waited=0, fill=0.6) == [2]


def test_a_pause_for_a_checkpoint_sheds_nothing_if_the_engine_then_gains_on_its_queue():
    for is_excused in (True, False):
        governor = Governor()
        governor.observe(0, 0.1, 0.1, 0)
        if is_excused:
            governor.excuse()
        after = [governor.observe(3 + k, 3 - 0.4 * k, 0.1, round(1.4e9 * k)) for k in range(5)]
        assert (max(after) == 0) is is_excused
