"""What a node reports. With `--json`, each event is one line: its class name in lower case, and its fields.

Names and reasons may come from the network, so escape them before they reach a terminal.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field

from occnet.version import VERSION
from occnet.wire.versions import VERSIONS


@dataclass(frozen=True, kw_only=True)
class Hop:
    """One link of the chain, as the node that sends on it sees it."""

    link: int  # counted from 1 at the sender
    loss: float  # 0 to 1
    rate_bps: float  # what the node has sent, on average over the transfer, in whole frames
    rtt_seconds: float
    busy: float  # 0 to 1: the share of the time in which packets were waiting for this link
    silent: bool  # the far end of the link has stopped answering, or never did
    # Where the links do not make a line: the addresses of its ends, as the nodes before those know them.
    start: str | None = None  # None at the sender
    to: str | None = None
    branch: int = 0  # at its start: 0 for `--to`, and then each `--copy-to`
    waiting_bytes: int = 0  # what the relay at its start holds for it


@dataclass(frozen=True, kw_only=True)
class ReceiverStatus:
    """How one of several receivers is doing, by its own sealed word."""

    address: str  # as the node before it knows it; for a branch that has never answered, where it ends
    state: str  # receiving, done or failed
    bytes: int  # stored
    reused_bytes: int
    seconds: float  # until it ended, or so far
    reason: str | None  # why it failed
    slow: bool  # it has fallen behind the others


@dataclass(frozen=True, kw_only=True)
class NextHopStatistics:
    """A node's counters for one of its next hops."""

    address: str
    branch: int
    packets_sent: int
    loss: float
    rate_bps: float  # what it may send just now
    rtt_seconds: float
    up: bool  # False if the latest transfer with feedback has found no way through it


@dataclass(frozen=True, kw_only=True)
class Listening:
    """The node's socket is bound, so others may start to send."""

    address: str
    metrics: str | None = None
    version: str = VERSION
    wire_versions: tuple[int, ...] = VERSIONS


@dataclass(frozen=True, kw_only=True)
class Progress:
    """Sent a few times a second by both ends."""

    transfer: str
    name: str | None  # None at a receiver that has yet to learn it
    bytes: int  # stored at the receiver; a one-way sender cannot know, and gives what it has sent
    total_bytes: int | None  # None for a pipe
    seconds: float
    hops: tuple[Hop, ...] = ()
    receivers: tuple[ReceiverStatus, ...] = ()  # at a sender with feedback, if there are several


@dataclass(frozen=True, kw_only=True)
class Notice:
    """Something that a person should know, which does not end a transfer."""

    message: str


@dataclass(frozen=True, kw_only=True)
class Done:
    """A transfer has ended well. At a one-way sender, that means only that it has been sent."""

    transfer: str
    name: str
    bytes: int
    seconds: float
    goodput_bps: float
    digest: str  # BLAKE3 of the content, in hex: for one file or a pipe, what b3sum prints
    confirmed: bool = True  # False at a one-way sender
    reused_bytes: int = 0  # what the receiver had already
    packets_sent: int | None = None
    packets_received: int | None = None
    hops: tuple[Hop, ...] = ()
    discarded: bool = False  # verified, and on purpose not stored
    # At a one-way receiver: the symbols that the parity had to make up for, and how many it had.
    parity_used: int | None = None
    parity_symbols: int | None = None
    packed_bytes: int = 0  # the data that crossed the line, as compressed, with the list of names
    hole_bytes: int = 0  # of `bytes`, what lay in holes and was not sent
    withdrawn_files: tuple[str, ...] = ()  # what the sender took back on the way, and so did not arrive
    receivers: tuple[ReceiverStatus, ...] = ()


@dataclass(frozen=True, kw_only=True)
class Failed:
    """A transfer, or the command itself, has ended badly."""

    reason: str
    transfer: str | None = None
    name: str | None = None
    missing_bytes: int | None = None
    parity_used: int | None = None
    parity_symbols: int | None = None
    needed_parity: float | None = None  # the `parity` that would have sufficed
    needed_expect_loss: float | None = None  # or the `expect_loss`
    # After a salvage: the paths that were delivered all the same, and those that were not.
    # At a sender that kept going, the second is what it left out.
    salvaged_files: tuple[str, ...] | None = None
    missing_files: tuple[str, ...] | None = None
    receivers: tuple[ReceiverStatus, ...] = ()


@dataclass(frozen=True, kw_only=True)
class Statistics:
    """A node's counters since it started. A daemon reports them as it stops."""

    role: str  # sender, relay, receiver, entry or exit
    kernel: str  # c or numpy
    packets_received: int = 0  # data packets that passed every check
    packets_innovative: int = 0
    packets_sent: int = 0  # data packets
    packets_recoded: int = 0  # those sent that were random combinations
    feedback_received: int = 0
    feedback_sent: int = 0
    drops: Mapping[str, int] = field(default_factory=dict)  # by reason
    kernel_drops: int = 0  # lost to a full socket buffer
    inbound_loss: float = 0.0
    outbound_loss: float = 0.0
    rate_bps: float = 0.0
    transfers_open: int = 0
    transfers_done: int = 0
    transfers_failed: int = 0
    buffer_bytes: int = 0  # held in blocks and queues
    cpu_seconds: float = 0.0
    peak_memory_bytes: int = 0
    netem: Mapping[str, int] = field(default_factory=dict)  # what the downstream shim did
    netem_back: Mapping[str, int] = field(default_factory=dict)
    symbols_recovered: int = 0  # from parity
    parity_used_ratio: float = 0.0  # of the latest one-way transfer; above 1, the parity was too little
    next_hops: tuple[NextHopStatistics, ...] = ()
    receivers: tuple[ReceiverStatus, ...] = ()
    tunnels_open: int = 0
    # The rest are for a tunnel's ends.
    connections_open: int = 0
    connections_done: int = 0
    connections_failed: int = 0  # reset, refused, or lost on a one-way chain
    datagrams_sent: int = 0  # into the tunnel
    datagrams_delivered: int = 0  # out of it
    datagrams_lost: int = 0  # on the way, or dropped here as late
    tunnel_bytes_sent: int = 0
    tunnel_bytes_received: int = 0


Event = Listening | Progress | Notice | Done | Failed | Statistics
