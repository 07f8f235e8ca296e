"""The promises of the table, on every path through it."""

from occnet.protocol.receiver.states import FINAL, OPEN, TRANSITIONS, State, Trigger

STEPS = [(state, trigger, to) for state, exits in TRANSITIONS.items() for trigger, to in exits.items()]


def paths_from(state):
    if state in FINAL:
        return [[state]]
    return [[state, *rest] for to in set(TRANSITIONS[state].values()) for rest in paths_from(to)]


def test_every_state_is_reached_and_every_path_ends():
    assert {state for path in paths_from(State.OPENING) for state in path} == set(State)


def test_only_a_commit_leads_to_done_and_only_the_driver_ends_a_commit():
    assert [step[:2] for step in STEPS if step[2] == State.DONE] == [(State.COMMITTING, Trigger.COMMIT)]
    assert not {Trigger.INTERRUPT, Trigger.DISMISS} & set(TRANSITIONS[State.COMMITTING])


def test_a_failure_is_announced_only_once_the_output_is_closed():
    assert {trigger for _, trigger, to in STEPS if to == State.FAILED} == {Trigger.RELEASE}
    assert all(Trigger.RELEASE in TRANSITIONS[state] for state in set(State) - OPEN - FINAL)
