"""The sender of a line with a return channel.

Hop feedback steers what it sends. Only the receiver's sealed receipt frees a block or ends the transfer,
so any relay may die and come back empty.
"""

import math
from dataclasses import replace

from occnet.datagrams import Datagrams, NextHopId
from occnet.errors import (
    MalformedError,
    OlderNodeError,
    RefusedError,
    StaleCopyError,
    TryAgainError,
)
from occnet.events import Hop, Statistics
from occnet.protocol.congestion.extremes import RecentMaximum
from occnet.protocol.diagnosis import explain_refusal, explain_stall, suggest_mtu
from occnet.protocol.node import NEVER, Context
from occnet.protocol.outbound.next_hop import NextHop
from occnet.protocol.sender.base import Request, SealedBlock, Sender, TransferSpec
from occnet.protocol.sender.skipping import blind_bytes, blind_reach, horizon_of
from occnet.wire.data import BlockHeader, packet_size
from occnet.wire.end_seal import EndSeal
from occnet.wire.feedback import HopReport, HopState
from occnet.wire.receipt import Receipt, Verdict, parse_receipt
from occnet.wire.versions import FIRST_VERSION

# With feedback a short block costs nothing, and it is the unit of progress and of resuming.
_BLOCK_SECONDS = 0.1
_SMALLEST_BLOCK = 32
_LARGEST_BLOCK = 4096

# What may be unconfirmed: enough for several rounds of repair on each link, and no more, or a fast first link
# would pile the whole file up in front of a slow one.
_SECONDS_AHEAD = 1.5
_ROUND_TRIPS_AHEAD = 10
_RATE_MEMORY = 3.0
_MAX_UNSETTLED_BYTES = 96 << 20
_MAX_UNSETTLED_BLOCKS = 256
_BLOCKS_READ_AHEAD = 3

# A refusal has to last, since one under another key cannot be authenticated and a busy node may make room.
_REFUSAL_PATIENCE = {HopState.OTHER_KEY: 2.0, HopState.BUSY: 5.0}
_NOTICE_SILENCE_AFTER = 10.0

_IDENTITY_SIZE = 8


class FeedbackSender(Sender):
    """Keeps a window of blocks on their way, and judges from the reports whether the transfer is alive."""

    def __init__(self, context: Context, spec: TransferSpec, timeout: float, now: float) -> None:
        super().__init__(context, spec, False, now)
        self._timeout = timeout
        self._next_hop = NextHop(context, context.routes[0], spec.assumptions.rate, spec.assumptions.loss)
        self._flow = self._next_hop.open_with_feedback(self._prefix, now)
        self._receipt_seal = EndSeal(context.key, spec.transfer, "receipt")
        self._receipt = Receipt()
        self._receiver: bytes | None = None
        self._next_number = 0
        self._first_content = NEVER  # the block that completes the manifest
        self._position = 0  # about how far the stream has been read
        self._unsettled_bytes = 0
        self._packet_size = 0
        self._last: SealedBlock | None = None
        # The slowest link's, at its recent best.
        self._line_rate = spec.assumptions.rate or self._flow.link.pacer.rate
        self._line_rates = RecentMaximum()
        self._line_rtt = 0.0
        self._hops: tuple[HopReport, ...] = ()
        self._last_progress = now
        self._refused_since = NEVER

    def request(self) -> Request | None:
        if self.outcome or self._last or self._awaits_first_word or not self._has_room():
            return None
        self._has_read = True
        return Request(
            self._next_number, self._block_size(), self._receipt.held, until=self._until, rate=self._line_rate
        )

    def supply(self, request: Request, block: SealedBlock, now: float) -> None:
        if self.outcome:
            return
        coded = self._block_of(block)
        header = BlockHeader(request.number, coded.layout, self._assumptions)
        if not self._flow.queue.blocks:
            self._last_progress = now  # it was the source that kept everyone waiting
        self._flow.offer(self._prefix._replace(flush=block.flush), header, coded)
        self._packet_size = packet_size(coded.layout, coded.symbol_size, self.context.seal.size)
        if block.content_end:
            self._first_content = min(self._first_content, request.number)
        self._next_number += 1
        self._position = self.spec.manifest_size + block.content_end
        self._unsettled_bytes += block.symbols.size
        self._last = block if block.last else None

    def receive(self, batch: Datagrams, now: float) -> None:
        if not self._next_hop.receive(batch, now):
            return
        report = self._flow.report
        states = [self._flow.refusal, *(hop.state for hop in (report.hops if report else ()))]
        if HopState.OLDER_VERSION in states:
            link = states.index(HopState.OLDER_VERSION)
            self.fail(
                OlderNodeError(explain_refusal(HopState.OLDER_VERSION, link, self._next_hop.route, False)),
                now,
            )
        if not report:
            return
        slowest = min([self._flow.link.pacer.rate, *(hop.capacity for hop in report.hops)])
        self._line_rate = self._line_rates.add(slowest, now, _RATE_MEMORY)
        self._line_rtt = self._flow.link.rtt + sum(hop.rtt for hop in report.hops)
        if sealed := report.receipt:
            try:
                receipt = parse_receipt(self._receipt_seal.open(sealed))
            except MalformedError:
                self.context.drop("forged_receipt")
            else:
                self._take_receipt(receipt, sealed[:_IDENTITY_SIZE], now)

    def transmit(self, now: float) -> list[Datagrams]:
        if not self.outcome and now >= self._next_progress:
            self._review(now)
        return self._next_hop.transmit(now)

    def deadline(self) -> float:
        return min(self._next_hop.deadline(), NEVER if self.outcome else self._next_progress)

    def awaits_answer(self, next_hop: NextHopId, now: float) -> bool:
        return self._next_hop.awaits_answer(now)

    def statistics(self) -> Statistics:
        return replace(
            self.context.statistics("sender"),
            outbound_loss=self._flow.link.loss,
            rate_bps=self._next_hop.scheduler.rate,
            transfers_open=int(not self.outcome),
            buffer_bytes=self._unsettled_bytes,
        )

    def _send_last_word(self, last_word: bytes, now: float) -> None:
        self._next_hop.close(self._flow, now)
        self._next_hop.send_end(self._flow, self._prefix, last_word, now)

    @property
    def _awaits_first_word(self) -> bool:
        """A pipe cannot be read twice, so the whole chain must first be known to speak this version."""
        return self.spec.stream_size is None and self.spec.version > FIRST_VERSION and self._receiver is None

    @property
    def _blind_bytes(self) -> float:
        """What may be on its way while the receiver has yet to say what it holds."""
        if self.spec.stream_size is None or self._receipt.settled > self._first_content:
            return math.inf
        return blind_bytes(self.spec.stream_size, self.spec.manifest_size)

    @property
    def _until(self) -> int | None:
        if self.spec.stream_size is None or self.spec.version == FIRST_VERSION:
            return None
        if self._receipt.settled <= self._first_content:
            return blind_reach(self.spec.stream_size, self.spec.manifest_size)
        return horizon_of(self._receipt.held, self._line_rate / 8 * self._line_rtt)

    def _has_room(self) -> bool:
        blocks = len(self._flow.queue.blocks)
        if blocks and self._position >= (self._until or math.inf):
            return False
        if blocks < 2:
            return True
        most = min(
            _MAX_UNSETTLED_BYTES, self._line_rate / 8 * (_SECONDS_AHEAD + _ROUND_TRIPS_AHEAD * self._line_rtt)
        )
        if self._first_content < NEVER:
            most = min(most, self._blind_bytes)
        return (
            blocks < _MAX_UNSETTLED_BLOCKS
            and self._unsettled_bytes < most
            and self._flow.queue.unsent_blocks() < _BLOCKS_READ_AHEAD
        )

    def _block_size(self) -> int:
        if self.spec.fixed_k:
            return self.spec.code.k
        if self._first_content == NEVER:  # let the receiver have the manifest soon, and answer it
            return min(_LARGEST_BLOCK, _SMALLEST_BLOCK + self.spec.manifest_size // 4096)
        symbols = int(
            min(self._line_rate / 8 * _BLOCK_SECONDS, self._blind_bytes / 4) / self.spec.symbol_size
        )
        return max(_SMALLEST_BLOCK, min(_LARGEST_BLOCK, 1 << symbols.bit_length() >> 1))

    def _take_receipt(self, receipt: Receipt, receiver: bytes, now: float) -> None:
        if self.outcome:
            return
        if receiver != self._receiver:
            if self._receipt.settled:
                self.fail(TryAgainError("the receiver was restarted and has lost its place"), now)
                return
            self._receiver = receiver
        elif receipt.work <= self._receipt.work and receipt.verdict == Verdict.RECEIVING:
            return
        if receipt.stored_bytes and not self._receipt.stored_bytes and receipt.verdict == Verdict.RECEIVING:
            self._next_progress = now  # the rest may take no time at all, if it is zeros or there already
        self._receipt = receipt
        self._last_progress = now
        for number in [number for number in self._flow.queue.blocks if number < receipt.settled]:
            self._unsettled_bytes -= self._flow.queue.blocks[number].size
            self._flow.withdraw(number)
        if receipt.verdict == Verdict.DONE and self._last:
            self._succeed(self._last, receipt.reused_bytes, self._survey(now), now)
            self._say_last("", now)
        elif receipt.verdict == Verdict.TRY_AGAIN:
            self.fail(StaleCopyError(f"the receiver reports: {receipt.reason}"), now)
        elif receipt.verdict == Verdict.FAILED:
            self.fail(RefusedError(f"the receiver reports: {receipt.reason}"), now)

    def _survey(self, now: float) -> tuple[Hop, ...]:
        beyond = self._flow.report.hops if self._flow.report else ()
        self._hops = (self._flow.hop_report(now), *beyond)
        if advice := suggest_mtu(self._hops, self._packet_size, self._next_hop.route):
            self.context.notice("mtu", advice, now, NEVER)
        return tuple(
            Hop(
                link=link,
                loss=hop.loss,
                rate_bps=hop.rate,
                rtt_seconds=hop.rtt,
                busy=hop.busy,
                silent=hop.state != HopState.ANSWERING,
            )
            for link, hop in enumerate(self._hops, 1)
        )

    def _review(self, now: float) -> None:
        self._report_progress(self._receipt.stored_bytes, self._survey(now), now)
        route = self._next_hop.route
        if not (self._flow.queue.blocks or self._last or self._awaits_first_word):
            self._last_progress = now
        stalled = now - self._last_progress

        refused = next((link for link, hop in enumerate(self._hops) if hop.state > HopState.SILENT), None)
        self._refused_since = NEVER if refused is None else min(self._refused_since, now)
        if refused is not None:
            state = self._hops[refused].state
            lasted = min(stalled, now - self._refused_since)
            if lasted >= _REFUSAL_PATIENCE.get(state, 0.0) or stalled >= self._timeout:
                self.stop(explain_refusal(state, refused, route, keyed=bool(self.context.key)), now)
        elif stalled >= _NOTICE_SILENCE_AFTER or stalled >= self._timeout:
            forged = bool(self.context.counters.drops.get("forged_receipt"))
            cause = explain_stall(self._hops, route, self._flow.report is not None, forged)
            if stalled >= self._timeout:
                self.stop(f"no progress for {self._timeout:g} s: {cause}", now)
            elif self._timeout > 2 * _NOTICE_SILENCE_AFTER:
                self.context.notice(
                    "stall", f"{cause}; trying for up to {self._timeout:g} s", now, self._timeout
                )
