"""Puts events into words, and finds what set a transfer's pace.

Only a link that had packets waiting for most of the transfer can have held it back. All links carry the
same file, so of those it was the busiest.
"""

from collections.abc import Sequence

from occnet.events import Done, Failed, Hop, Listening, ReceiverStatus, Statistics
from occnet.text import printable, some_of
from occnet.units import format_rate, format_size, format_time

_BUSY = 0.5
_ALIKE = 0.97  # closer than this, the figures cannot tell two links apart
_SHORTEST_TELLING = 1.0  # seconds; a shorter transfer is mostly the search for each link's rate
_WORTH_TELLING = 0.99  # of its size, what compression must bring the data down to

_HEADINGS = ("link", "loss", "sent", "carried", "round trip", "busy")


def listening(event: Listening) -> str:
    metrics = f", with metrics at http://{event.metrics}/metrics" if event.metrics else ""
    return f"listening on {event.address}{metrics}"


def failure(event: Failed) -> str:
    return f"{event.name}: {event.reason}" if event.name and event.name not in event.reason else event.reason


def success(done: Done, *, sending: bool) -> str:
    withdrawn = f"; the sender withdrew {some_of(done.withdrawn_files)}" if done.withdrawn_files else ""
    return _arrival(done, sending) + withdrawn


def _arrival(done: Done, sending: bool) -> str:
    if not done.confirmed:
        verb = "sent one way, unconfirmed"
    elif done.discarded:
        verb = "verified and discarded"
    else:
        verb = "delivered" if sending else "received"
    if done.bytes and done.reused_bytes >= done.bytes:
        return f"{done.name}: all {format_size(done.bytes)} was there already"
    moved = done.bytes - done.reused_bytes
    rate = f" at {format_rate(8 * moved / done.seconds)}" if moved and done.seconds else ""
    margin = (
        f"; used {done.parity_used} of {done.parity_symbols} parity symbols" if done.parity_symbols else ""
    )
    reused = f"; {format_size(done.reused_bytes)} was there already" if done.reused_bytes else ""
    took = f"in {format_time(done.seconds)}{rate}"
    return f"{done.name}: {format_size(moved)} {verb} {took}{reused}{_saving(done)}{margin}"


def _saving(done: Done) -> str:
    holes = f"; {format_size(done.hole_bytes)} was holes" if done.hole_bytes else ""
    data = done.bytes - done.reused_bytes - done.hole_bytes
    if not 0 < done.packed_bytes <= _WORTH_TELLING * data:
        return holes
    percent = 100 * (data - done.packed_bytes) // data
    return f"{holes}; compressed to {format_size(done.packed_bytes)}, which saved {percent}%"


def relayed(statistics: Statistics) -> str:
    drops = sum(statistics.drops.values()) + statistics.kernel_drops
    return (
        f"stopped after {statistics.packets_received:,} packets in, "
        f"{statistics.packets_sent:,} out and {drops:,} dropped"
    )


def tunnelled(now: Statistics) -> str:
    sizes = f"{format_size(now.tunnel_bytes_sent)} sent and {format_size(now.tunnel_bytes_received)} received"
    if now.datagrams_sent or now.datagrams_delivered or now.datagrams_lost:
        counts = f"{now.datagrams_sent:,} datagrams sent, {now.datagrams_delivered:,} delivered"
        return f"stopped after {counts} and {now.datagrams_lost:,} lost"
    connections = now.connections_done + now.connections_failed
    counted = f"{connections:,} connection{'s' * (connections != 1)}"
    return f"stopped after {counted}, {now.connections_failed:,} of them reset; {sizes}"


def chain(done: Done, ceiling: float | None) -> list[str]:
    """A table of the links and a verdict, unless the transfer was too short to measure them."""
    if any(hop.to for hop in done.hops):
        return _mesh(done)
    if not done.hops or done.seconds < _SHORTEST_TELLING:
        return []
    slowest = _bottlenecks(done.hops)
    marks = ["  <- bottleneck" if hop in slowest else "" for hop in done.hops]
    return [*_table([_HEADINGS, *map(_row, done.hops)], marks), _verdict(slowest, ceiling)]


def receivers(statuses: Sequence[ReceiverStatus]) -> list[str]:
    """A table of several receivers, each with its own result."""
    rows = [
        (each.address, each.state, format_size(each.bytes), format_time(each.seconds)) for each in statuses
    ]
    marks = [f"  {remark}" if (remark := _remark(each)) else "" for each in statuses]
    return _table([("receiver", "result", "stored", "time"), *rows], marks, names=2) if rows else []


def _remark(receiver: ReceiverStatus) -> str:
    if receiver.reason or receiver.slow:
        return receiver.reason or "<- slower than the others"
    return f"{format_size(receiver.reused_bytes)} was there already" if receiver.reused_bytes else ""


def _mesh(done: Done) -> list[str]:
    """A link is named by its far end, and is indented under the link that leads to its start."""
    if not done.confirmed:
        shares = [(hop.to or "", format_rate(hop.rate_bps)) for hop in done.hops]
        return _table([("link to", "sent"), *shares], [_copy_mark(hop) for hop in done.hops], names=1)
    rows, marks = [], []
    for hop in done.hops:
        # A link that has never been answered has measured nothing.
        figures = _row(hop)[1:] if hop.rtt_seconds else ("-", format_rate(hop.rate_bps), "-", "-", "-")
        rows.append(("  " * (hop.link - 1) + (hop.to or ""), *figures))
        marks.append("  silent" if hop.silent or not hop.rtt_seconds else _copy_mark(hop))
    return _table([("link to", *_HEADINGS[1:]), *rows], marks, names=1)


def _copy_mark(hop: Hop) -> str:
    return f"  copy {hop.branch}" if hop.branch else ""


def _table(rows: Sequence[Sequence[str]], marks: Sequence[str], names: int = 0) -> list[str]:
    """The first row is the heading. The first `names` columns are words, and the rest figures."""
    rows = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        "".join(
            f"  {cell.ljust(width) if column < names else cell.rjust(width)}"
            for column, (cell, width) in enumerate(zip(row, widths, strict=True))
        )
        + mark
        for row, mark in zip(rows, ["", *marks], strict=True)
    ]


def _carries(hop: Hop) -> float:
    return hop.rate_bps * (1 - hop.loss)


def _bottlenecks(hops: tuple[Hop, ...]) -> list[Hop]:
    busy = [hop for hop in hops if hop.busy >= _BUSY]
    most = max((hop.busy for hop in busy), default=0.0)
    return [hop for hop in busy if hop.busy >= _ALIKE * most]


def _row(hop: Hop) -> tuple[str, ...]:
    rates = format_rate(hop.rate_bps), format_rate(_carries(hop))
    return str(hop.link), f"{hop.loss:.1%}", *rates, format_time(hop.rtt_seconds), f"{hop.busy:.0%}"


def _verdict(slowest: list[Hop], ceiling: float | None) -> str:
    if not slowest:
        return "No link was kept busy: the source or the receiver set the pace."
    *others, last = (str(hop.link) for hop in slowest)
    links = f"links {', '.join(others)} and {last}" if others else f"link {last}"
    if ceiling and all(hop.rate_bps >= _ALIKE * hop.busy * ceiling for hop in slowest):
        return f"--rate set the pace: {links} ran at that ceiling of {format_rate(ceiling)}."
    return f"{links.capitalize()} set the pace, carrying {format_rate(min(map(_carries, slowest)))}."
