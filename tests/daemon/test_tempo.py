import pytest

from occnet.daemon.tempo import Tempo
from occnet.datagrams import Datagrams
from occnet.protocol.link.pacer import Pacer
from occnet.protocol.node import CATCH_UP, MAX_BATCH, NEVER, TICK, Route
from occnet.wire.header import Kind, Prefix

FILE = Prefix(Kind.DATA, 1, 1, one_way=True)
TUNNEL = Prefix(Kind(5), 1, 1, one_way=True, version=2)


def after(prefixes, reserve=NEVER):
    tempo = Tempo()
    for step, prefix in enumerate(prefixes):
        tempo.begin_step(step * TICK)
        tempo.note(Datagrams.single(prefix.pack(keyed=False).ljust(1400), "peer"))
        tempo.end_step(step * TICK, MAX_BATCH, reserve)
    return tempo


def test_a_node_with_only_one_way_files_takes_long_steps_and_works_ahead():
    tempo = after([FILE] * 3)
    assert tempo.ahead > 2 * tempo.tick > 8 * TICK


@pytest.mark.parametrize("other", [FILE._replace(one_way=False), TUNNEL])
def test_anything_that_is_waited_for_keeps_the_steps_short(other):
    tempo = after([FILE, other, FILE])
    assert (tempo.tick, tempo.ahead) == (TICK, 0)


@pytest.mark.parametrize("reserve", [None, 0.0])
def test_steps_stay_short_where_long_ones_would_mean_bursts_or_gaps(reserve):
    assert after([FILE] * 3, reserve).tick == TICK


def costly_steps(hurry_until):
    clock = [0.0]
    tempo = Tempo(processor_time=lambda: clock[0])
    for step in range(100):
        tempo.begin_step(now := step * TICK)
        tempo.note(Datagrams.single(FILE._replace(one_way=False).pack(keyed=False).ljust(1400), "peer"))
        clock[0] += 0.001
        tempo.end_step(now + 0.001, MAX_BATCH, NEVER, hurry_until)
    return tempo


def test_costly_steps_are_few_and_work_ahead_unless_someone_is_waiting():
    calm, hurried = costly_steps(-NEVER), costly_steps(NEVER)
    assert calm.ahead > calm.tick > 3 * TICK
    assert (hurried.tick, hurried.ahead) == (TICK, 0)


def test_working_ahead_lends_time_and_does_not_raise_the_rate():
    route = Route(None, room=1.0)
    pacer, sent = Pacer(8e6, route), []
    for step in range(1000):
        route.ahead = 0.075 * (step % 100 < 50)
        sent.append(pacer.budget(step * TICK, 1000))
        pacer.spend(1000 * sent[-1])
    assert sent[0] > 75
    assert sum(sent) == pytest.approx(1000 * 1000 * TICK, abs=6)


def test_time_that_is_lost_is_made_up_only_in_part():
    pacer = Pacer(8e6, Route(None, room=CATCH_UP))
    pacer.spend(1000 * pacer.budget(0.0, 1000))
    assert pacer.budget(0.08, 1000) == pytest.approx(1000 * CATCH_UP, abs=1)
