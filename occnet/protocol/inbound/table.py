"""What relays and receivers share: a bounded table of transfers behind the admission checks."""

import math
from abc import abstractmethod
from collections import OrderedDict
from dataclasses import replace
from typing import Generic, TypeVar

from occnet.datagrams import Datagrams
from occnet.events import Statistics
from occnet.limits import MAX_NEXT_HOPS, MAX_OPEN_TRANSFERS
from occnet.protocol.blame import blaming
from occnet.protocol.diagnosis import NOT_AN_EXIT, OLDER_RELAY
from occnet.protocol.inbound.admission import Admission, Arrival
from occnet.protocol.inbound.memory import Memory
from occnet.protocol.inbound.reordering import ReorderBuffer
from occnet.protocol.inbound.transfer import ReportingTransfer, Transfer
from occnet.protocol.node import HURRIED_END, HURRIED_START, NEVER, Context, Node
from occnet.wire.data import BlockHeader
from occnet.wire.feedback import HopState
from occnet.wire.header import Kind, Prefix
from occnet.wire.versions import LATEST_VERSION

# A sender that is getting on is heard every second. One that has been quiet for longer may lose its place to
# another, and so may, at any time, a transfer that has never been more than a stray packet or two.
_IDLE_AFTER = 3.0

_VERSION_MEMORY = 60.0

_MAX_CLOSED = 1024
_MAX_REORDER_BUFFERS = MAX_NEXT_HOPS + 4

# The inbound loss is judged on this many packets, and must pass the sender's figure by a margin.
_PACKETS_TO_JUDGE = 1000

T = TypeVar("T", bound=Transfer)


class ListeningNode(Node, Generic[T]):
    """Finds or opens each packet's transfer, runs the transfers' timers, and ends dead ones."""

    role: str
    restores_order: bool  # whether one-way packets are put back in order

    def __init__(self, context: Context, memory: int, timeout: float) -> None:
        super().__init__(context)
        self.memory = Memory(memory, self._reclaim)
        self.transfers: OrderedDict[int, T] = OrderedDict()  # the least recently heard first
        self._closed: OrderedDict[int, T] = OrderedDict()  # kept to answer stragglers
        self._answering: set[ReportingTransfer] = set()  # those with feedback to send
        self._gathering: set[Transfer] = set()  # those with packets held back
        self._timers: dict[Transfer, float] = {}
        self.admission = Admission(context)
        self.shut_out: set[int] = set()  # transfers whose packets keep causing errors
        self._timeout = timeout
        self._next_expiry = NEVER
        self._heard_latest_version = -NEVER
        self._blame_older_relay_at = NEVER

    @abstractmethod
    def open(self, first: Prefix, now: float) -> T: ...

    def take_version_notice(self, arrival: Arrival, now: float) -> None:
        """What a sender says to older nodes. If it comes alone, an older relay has dropped the rest."""
        if now - self._heard_latest_version > _VERSION_MEMORY:
            self._blame_older_relay_at = min(self._blame_older_relay_at, now + _IDLE_AFTER)

    def take_stream(self, arrival: Arrival, now: float) -> None:
        """A tunnel's datagrams. Only a relay has a use for them."""
        self.admission.refuse(arrival, HopState.NOT_SERVED, now)
        self.context.notice("tunnel", NOT_AN_EXIT, now)

    def receive(self, batch: Datagrams, now: float) -> None:
        for arrival in self.admission.admit(batch, now):
            if arrival.prefix.is_version_check:
                self.take_version_notice(arrival, now)
            elif arrival.prefix.transfer in self.shut_out:
                self.context.drop("internal_error", len(arrival.rows))
            else:
                with blaming(arrival.prefix.transfer):
                    self._take(arrival, now)

    def transmit(self, now: float) -> list[Datagrams]:
        for transfer in list(self._gathering):
            with blaming(transfer.id):
                self._release(transfer, now)
        for transfer in [transfer for transfer, when in self._timers.items() if now >= when]:
            self._timers.pop(transfer, None)
            with blaming(transfer.id):
                transfer.on_timer(now)
        if now >= self._blame_older_relay_at:
            self._blame_older_relay_at = NEVER
            self.context.notice("older relay", OLDER_RELAY, now, interval=_VERSION_MEMORY)
        if now >= self._next_expiry:
            self._expire(now)
        answers = self.admission.take_refusals()
        for transfer in list(self._answering):
            if now >= transfer.reporter.deadline():
                with blaming(transfer.id):
                    answers += transfer.reporter.report(transfer.report(now), now)
            if transfer.reporter.deadline() == NEVER:
                self._answering.remove(transfer)
        return answers

    def deadline(self) -> float:
        return min(
            [
                self._next_expiry,
                self._blame_older_relay_at,
                *self._timers.values(),
                *(transfer.reporter.deadline() for transfer in self._answering),
                *(held.deadline() for transfer in self._gathering for held in transfer.reorder_buffers),
            ]
        )

    def statistics(self) -> Statistics:
        return replace(
            self.context.statistics(self.role),
            inbound_loss=self.admission.loss,
            transfers_open=len(self.transfers),
            buffer_bytes=self.memory.used + self._held_back(),
        )

    def lookup(self, transfer: int) -> T | None:
        return self.transfers.get(transfer) or self._closed.get(transfer)

    def announce(self, transfer: ReportingTransfer, urgent: bool = False) -> None:
        if not transfer.one_way:
            transfer.reporter.announce(urgent)
            self._answering.add(transfer)

    def set_timer(self, transfer: Transfer, when: float) -> None:
        if when < NEVER:
            self._timers[transfer] = when
        else:
            self._timers.pop(transfer, None)

    def close(self, transfer: Transfer, remember: bool = True) -> None:
        """Take a transfer off the table. Its late packets will not open it again, if it is remembered."""
        transfer.closed = True
        transfer.reorder_buffers.clear()
        self._timers.pop(transfer, None)
        self._gathering.discard(transfer)
        if (was_open := self.transfers.pop(transfer.id, None)) and remember:
            self._closed[transfer.id] = was_open
            if len(self._closed) > _MAX_CLOSED:
                self._closed.popitem(last=False)

    def open_ids(self) -> list[int]:
        return list(self.transfers)

    def abandon(self, transfer_id: int, reason: str, now: float) -> None:
        """Give up a transfer whose state cannot be trusted, even if that fails too."""
        if not (transfer := self.lookup(transfer_id)):
            return
        self._answering -= {transfer}
        try:
            if not transfer.closed:
                transfer.give_up(reason, now)
        except Exception:
            self.close(transfer, remember=False)

    def _take(self, arrival: Arrival, now: float) -> None:
        if arrival.prefix.version == LATEST_VERSION:
            self._heard_latest_version, self._blame_older_relay_at = now, NEVER
        if arrival.prefix.is_stream:
            self.take_stream(arrival, now)
            return
        transfer = self._find(arrival, now)
        if transfer is None or not transfer.admits(arrival, now):
            return
        transfer.last_heard = now
        transfer.packets += len(arrival.rows)
        if arrival.prefix.kind == Kind.END:
            self._release(transfer, now, everything=True)
            if last_word := self.admission.body_of(arrival):
                transfer.end(last_word, now)
            return
        if isinstance(transfer, ReportingTransfer) and not transfer.one_way:
            self.context.hurry(transfer.started, HURRIED_START)
            if arrival.prefix.flush:
                self.context.hurry(now, HURRIED_END)
            transfer.reporter.heard(arrival)
            self._answering.add(transfer)
        if arrival.prefix.kind != Kind.DATA:
            return
        if transfer.closed:
            self.context.drop("closed", len(arrival.rows))
        elif ready := self._reorder(transfer, arrival, now) if transfer.one_way else arrival:
            self._absorb(transfer, ready, now)

    def _find(self, arrival: Arrival, now: float) -> T | None:
        prefix = arrival.prefix
        transfer = self.transfers.get(prefix.transfer)
        if transfer:
            self.transfers.move_to_end(transfer.id)
        elif not (transfer := self._closed.get(prefix.transfer)):
            if len(self.transfers) >= MAX_OPEN_TRANSFERS and not (
                self._vacate(now) or self._reclaim(now, None)
            ):
                self.admission.refuse(arrival, HopState.BUSY, now)
                return None
            transfer = self.transfers[prefix.transfer] = self.open(prefix, now)
            self._next_expiry = min(self._next_expiry, now + self._timeout)
        if (transfer.one_way, transfer.version) != (prefix.one_way, prefix.version):
            self.context.drop("malformed", len(arrival.rows))
            return None
        return transfer

    def _absorb(self, transfer: Transfer, arrival: Arrival, now: float) -> None:
        blocks = []
        for header, packets in self.admission.blocks_in(arrival, now):
            if transfer.block_size(header, packets.symbols.shape[1]) > self.memory.largest_block:
                self.admission.refuse(arrival._replace(rows=packets.symbols), HopState.BLOCK_TOO_LARGE, now)
                if not transfer.one_way:
                    self.context.notice(
                        "size", "refusing blocks that are too large for --memory or the limits", now
                    )
            else:
                blocks.append((header, packets))
        if blocks:
            transfer.absorb(arrival.prefix, blocks, now)
            if transfer.one_way:
                self._judge_loss(arrival, blocks[0][0], now)

    def _judge_loss(self, arrival: Arrival, header: BlockHeader, now: float) -> None:
        incoming, assumed = arrival.incoming, header.assumptions.loss or 0.0
        if (
            incoming.expected >= _PACKETS_TO_JUDGE
            and not header.assumptions.outage
            and now - incoming.opened > 5 * incoming.reorder_window
        ):
            margin = (
                0.03
                + 4 * math.sqrt(0.25 / incoming.expected)
                + incoming.reorder_window / max(now - incoming.opened, 1e-3)
            )
            if incoming.loss > assumed + margin:
                message = (
                    f"link {arrival.prefix.hop} loses {incoming.loss:.0%} of its packets and the sender "
                    f"assumed {assumed:.0%}: it is lossier or slower than --expect-loss and --rate say"
                )
                self.context.notice("inbound loss", message, now, interval=60)

    def _reorder(self, transfer: T, arrival: Arrival, now: float) -> Arrival | None:
        held = next((held for held in transfer.reorder_buffers if held.fits(arrival)), None)
        if held is None:
            if len(transfer.reorder_buffers) >= _MAX_REORDER_BUFFERS:
                self._release(transfer, now, everything=True)
                del transfer.reorder_buffers[:1]
            held = ReorderBuffer(arrival, self.restores_order)
            transfer.reorder_buffers.append(held)
        ready = held.push(arrival, now)
        if held.held_bytes:
            self._gathering.add(transfer)
            if len(self._gathering) > 1 and self._held_back() > self.memory.limit // 8:
                return held.release(now, everything=True)
        return ready

    def _release(self, transfer: Transfer, now: float, everything: bool = False) -> None:
        for held in list(transfer.reorder_buffers):
            if ready := held.release(now, everything):
                self._absorb(transfer, ready, now)
        if not any(held.held_bytes for held in transfer.reorder_buffers):
            self._gathering.discard(transfer)

    def _held_back(self) -> int:
        return sum(held.held_bytes for transfer in self._gathering for held in transfer.reorder_buffers)

    def _expire(self, now: float) -> None:
        for transfer in list(self.transfers.values()):
            if now >= transfer.last_progress + self._timeout:
                with blaming(transfer.id):
                    transfer.give_up(None, now)
        oldest = min((transfer.last_progress for transfer in self.transfers.values()), default=NEVER)
        self._next_expiry = oldest + self._timeout

    def _vacate(self, now: float) -> bool:
        """A one-way transfer never says that it has ended, so a relay's table fills with finished ones."""
        vacant = next((transfer for transfer in self.transfers.values() if transfer.is_vacant), None)
        if vacant:
            vacant.give_up(None, now)
        return vacant is not None

    def _reclaim(self, now: float, asker: int | None) -> bool:
        """Give up one transfer that nobody seems to want."""
        for transfer in self.transfers.values():
            if transfer.id != asker and (not transfer.is_proven or now - transfer.last_heard > _IDLE_AFTER):
                if not transfer.is_vacant:
                    self.context.drop_at_limit(
                        "evicted_transfer", 1, now, transfer.one_way and transfer.is_proven
                    )
                self.close(transfer, remember=False)
                transfer.give_up("the sender fell silent, and another transfer needed the room", now)
                self._answering -= {transfer}
                return True
        return False
