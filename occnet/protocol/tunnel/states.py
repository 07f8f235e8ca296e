"""The life of a connection at one end of a tunnel: two small machines, which the same triggers move.

`Sending` is about the bytes that go out, and `Use` about this end's program. What has come in needs no state,
since the offsets say whether it is complete. Three rules follow from the tables.

- The end of the bytes is sent only from FINISHING, so the other program reads an end of file only if this one
  asked for that, and did not reset the connection before it went.
- A program that leaves early owes the other end one last frame, unless that end has already gone.
- No state leads back. Once a frame has been made, the connection never starts again in another session.
"""

from enum import Enum, auto


class Trigger(Enum):
    """What can happen to a connection."""

    FINISH = auto()  # the program has no more to write
    CLOSE = auto()  # the program lets go, and nothing more was to come
    ABANDON = auto()  # the program lets go before all has come
    ABORT = auto()  # the program resets it
    END_SENT = auto()  # the last byte is in a frame
    FAREWELL_SENT = auto()  # the stop or the reset is in a frame
    STOP = auto()  # the other program has let go
    FAIL = auto()  # the other end has reset it, or the session is over


class Sending(Enum):
    """Where the outgoing bytes stand."""

    OPEN = auto()
    FINISHING = auto()  # what was written still goes, and then the end
    FINISHED = auto()
    ABORTED = auto()  # what was written still goes, but no end
    STOPPED = auto()  # nobody reads any more
    FAILED = auto()


class Use(Enum):
    """Whether the program holds the connection, and what the other end has to be told when it lets go."""

    HELD = auto()
    ALONE = auto()  # held, and there is nobody to tell
    STOPPING = auto()
    RESETTING = auto()
    CLOSED = auto()


_CUT_OFF = {Trigger.STOP: Sending.STOPPED, Trigger.FAIL: Sending.FAILED}
_TOLD = dict.fromkeys((Trigger.FAREWELL_SENT, Trigger.STOP, Trigger.FAIL), Use.CLOSED)

# A trigger that a state does not list changes nothing.
SENDING: dict[Sending, dict[Trigger, Sending]] = {
    Sending.OPEN: {Trigger.FINISH: Sending.FINISHING, Trigger.ABORT: Sending.ABORTED, **_CUT_OFF},
    Sending.FINISHING: {Trigger.END_SENT: Sending.FINISHED, Trigger.ABORT: Sending.ABORTED, **_CUT_OFF},
    Sending.FINISHED: _CUT_OFF,
    Sending.ABORTED: _CUT_OFF,
    Sending.STOPPED: {Trigger.FAIL: Sending.FAILED},
    Sending.FAILED: {},
}
USE: dict[Use, dict[Trigger, Use]] = {
    Use.HELD: {
        Trigger.CLOSE: Use.CLOSED,
        Trigger.ABANDON: Use.STOPPING,
        Trigger.ABORT: Use.RESETTING,
        Trigger.STOP: Use.ALONE,
        Trigger.FAIL: Use.ALONE,
    },
    Use.ALONE: dict.fromkeys((Trigger.CLOSE, Trigger.ABANDON, Trigger.ABORT), Use.CLOSED),
    Use.STOPPING: _TOLD,
    Use.RESETTING: _TOLD,
    Use.CLOSED: {},
}
