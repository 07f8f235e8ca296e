from occnet.protocol.link.liveness import Liveness, State


def run(liveness, start, stop, refusals_every=None):
    """The states that it passes through while it is asked in vain."""
    states = [liveness.state]
    for step in range(round(start * 100), round(stop * 100)):
        liveness.note_question(step / 100)
        if refusals_every and step % round(refusals_every * 100) == 0:
            liveness.note_refusal(step / 100)
        liveness.advance(0.02, step / 100)
        states += [liveness.state] * (liveness.state != states[-1])
    return states


def test_a_neighbour_is_late_before_it_is_silent_and_one_answer_brings_it_back():
    liveness = Liveness()
    liveness.note_answer(0.0)
    assert run(liveness, 0, 0.2) == [State.ANSWERING]
    assert run(liveness, 0.2, 3) == [State.ANSWERING, State.LATE, State.SILENT]
    liveness.note_answer(3.0)
    assert run(liveness, 3, 3.2) == [State.ANSWERING]


def test_unsealed_refusals_count_only_while_they_keep_coming():
    liveness = Liveness()
    assert run(liveness, 0, 20, refusals_every=2.5) == [State.UNKNOWN, State.SILENT]
    assert run(liveness, 20, 22, refusals_every=0.2) == [State.SILENT, State.REFUSED]
    assert run(liveness, 22, 25) == [State.REFUSED, State.SILENT]


def test_forged_refusals_do_nothing_to_a_neighbour_that_answers():
    liveness = Liveness()
    for second in range(5):
        liveness.note_answer(second)
        assert State.REFUSED not in run(liveness, second, second + 1, refusals_every=0.01)
