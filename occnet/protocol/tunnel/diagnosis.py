"""Puts the reason why a tunnel does not work into words that say what to do."""

from occnet.protocol.node import Context
from occnet.wire.stream.frames import ResetCause
from occnet.wire.stream.records import Transport

# A trouble that lasts is logged again after this long.
NOTICE_INTERVAL = 60.0

GAP = "some of its data was lost on the way"
OVERRUN = "the server reads too slowly, and the buffer is full; lower the entry's --rate"
RESET_CAUSES = {
    ResetCause.ABORTED: "the other end reset the connection",
    ResetCause.UNREACHABLE: "the exit cannot connect to its --connect address",
    ResetCause.TOO_MANY: "the exit has reached its limit of connections",
}
SHORT_OF_WINDOWS = "connections may be slow: others hold the buffers and are not being read; raise --memory"
NO_ORDER = "the exit is too old to keep datagrams in order; upgrade it, or --latency orders only the replies"

_LONGER = "give the entry a --latency that lets them wait"
DATAGRAM_DROPS = {
    "overload": f"dropping datagrams: they come faster than the link takes them; if in bursts, {_LONGER}",
    "overload one-way": f"dropping datagrams: they come faster than --rate allows; raise it, or {_LONGER}",
    "memory": "dropping datagrams: those that wait fill their share of --memory; raise it",
    "late": f"dropping datagrams: they were held up on the way; {_LONGER}",
    "lost": f"datagrams were given up on the way, in an outage or an overload; {_LONGER}",
    "lost one-way": "datagrams were lost on the way; unless a link was down, raise the entry's --expect-loss",
}

# Read by the operator of an older receiver.
OLDER_NODE = (
    "a one-way tunnel is being sent here, and needs `occnet tunnel exit` and relays of wire version 2"
)
# And by that of an exit.
OLDER_RELAY = (
    "a one-way tunnel was announced and never came: a relay before this exit is too old to carry tunnels"
)
NOT_A_RECEIVER = "refusing a transfer of files: this is a tunnel's exit, and files need `occnet recv`"


def warn(context: Context, message: str, now: float) -> None:
    context.notice(message, message, now, NOTICE_INTERVAL)


def explain_mismatch(at_entry: Transport, at_exit: Transport) -> str:
    return f"the entry accepts {at_entry.name}, and the exit connects by {at_exit.name}; give both the same"
