"""The life of a transfer at the receiver: its states, and the one table that moves it between them.

Two parties act on a transfer. The protocol sees packets and time, and can only INTERRUPT or DISMISS it.
The driver opens the blocks and owns the output, and everything else comes from there. They run side by
side, so either may act when the other already has; the table says who wins, and nothing else does.

    OPENING --> STORING --> COMMITTING --> DONE

    OPENING or STORING --interrupted--> DRAINING --> COMMITTING, if the blocks in hand complete it
                                           +-------> FAILED, if they do not

    any of those four --a fault of the output--> FAILING --> FAILED

Three rules follow from it.

- Nothing interrupts a commit. Once files are getting their names, only the disk can say how it ends.
- An interruption is not yet a failure. The blocks that had arrived are still stored, and if they complete
  the transfer it is delivered after all.
- A failure is announced last. The driver first closes the output, which is when it salvages what it can, so
  whoever hears of the failure finds everything in its final place.

The sender's verdict and the `done` or `failed` event are both given on entering a final state, and nowhere
else, so the two ends cannot be told different things.
"""

from enum import Enum, auto


class State(Enum):
    """Where a transfer stands."""

    OPENING = auto()  # packets are arriving, but no block has said what they are for
    STORING = auto()  # its pieces go to an output
    COMMITTING = auto()  # all of it is verified, and is being made durable and given its names
    DRAINING = auto()  # it takes no more packets; the driver is storing the blocks that it has
    FAILING = auto()  # nothing more can be stored; the driver is closing the output
    DONE = auto()
    FAILED = auto()
    DISMISSED = auto()  # over, but no failure of this receiver: a replay, or an attempt that has a successor


class Trigger(Enum):
    """What can happen to a transfer."""

    ACCEPT = auto()  # the driver has opened an output for it
    COMPLETE = auto()  # the output has verified the last byte
    COMMIT = auto()  # the output has delivered everything
    FAULT = auto()  # the output cannot go on: a full disk, a refused name, a wrong digest
    REJECT = auto()  # the driver does not want it, or wants another attempt
    RELEASE = auto()  # the driver has closed the output, and holds nothing of it
    INTERRUPT = auto()  # it timed out, its sender gave up, its room is needed, or the receiver is stopping
    DISMISS = auto()  # another attempt takes its place


# A trigger that a state does not list came too late, and changes nothing.
TRANSITIONS: dict[State, dict[Trigger, State]] = {
    State.OPENING: {
        Trigger.ACCEPT: State.STORING,
        Trigger.FAULT: State.FAILING,
        Trigger.REJECT: State.DISMISSED,
        Trigger.INTERRUPT: State.DRAINING,
        Trigger.DISMISS: State.DISMISSED,
    },
    State.STORING: {
        Trigger.COMPLETE: State.COMMITTING,
        Trigger.FAULT: State.FAILING,
        Trigger.REJECT: State.DISMISSED,
        Trigger.INTERRUPT: State.DRAINING,
        Trigger.DISMISS: State.DISMISSED,
    },
    State.COMMITTING: {
        Trigger.COMMIT: State.DONE,
        Trigger.FAULT: State.FAILING,
        Trigger.REJECT: State.DISMISSED,
    },
    State.DRAINING: {
        Trigger.COMPLETE: State.COMMITTING,
        Trigger.FAULT: State.FAILING,
        Trigger.REJECT: State.DISMISSED,
        Trigger.RELEASE: State.FAILED,
    },
    State.FAILING: {Trigger.RELEASE: State.FAILED},
    State.DONE: {},
    State.FAILED: {},
    State.DISMISSED: {},
}

# In these a transfer has its place in the node's table.
OPEN = frozenset({State.OPENING, State.STORING, State.COMMITTING})
# In these the driver stores the blocks that it is handed.
TAKING_BLOCKS = frozenset({State.OPENING, State.STORING, State.DRAINING})
FINAL = frozenset(state for state, exits in TRANSITIONS.items() if not exits)


class Purpose(Enum):
    """What becomes of a transfer's content."""

    KEEP = auto()
    VERIFY = auto()  # the sender asked for it to be verified and not stored
    DROP = auto()  # the sender wants it stored, but this receiver stores nothing
