"""The sender of a network with a return channel.

Hop feedback steers what it sends. Only the receivers' sealed receipts free a block or end the transfer, so
any relay may die and come back empty.

With several receivers, it reads as far ahead as the fastest of them needs, and keeps each block until the
slowest has it. One that has ended, well or badly, has its link closed while the others go on.
"""

import math
from collections import OrderedDict
from dataclasses import replace

from occnet.datagrams import Datagrams
from occnet.errors import OlderNodeError, TransferError
from occnet.events import Hop, Statistics
from occnet.protocol.congestion.extremes import RecentMaximum
from occnet.protocol.diagnosis import explain_narrow_link, explain_refusal, mtu_advice
from occnet.protocol.mesh.fanout import Fanout
from occnet.protocol.mesh.next_hops import NextHops
from occnet.protocol.node import HURRIED_START, NEVER, Context
from occnet.protocol.outbound.feedback_flow import FeedbackFlow
from occnet.protocol.sender.base import Request, SealedBlock, Sender, TransferSpec
from occnet.protocol.sender.destinations import MapWalk
from occnet.protocol.sender.roster import PATHS_PATIENCE, Roster
from occnet.protocol.sender.skipping import (
    blind_bytes,
    blind_reach,
    held_by_all,
    horizon_of,
    waits_for_answer,
)
from occnet.protocol.sender.symbol_sizer import SymbolSizer
from occnet.protocol.sender.watchdog import Watchdog
from occnet.wire.data import BlockHeader, packet_size
from occnet.wire.end_to_end.receipt import Receipt
from occnet.wire.feedback import HopState
from occnet.wire.probe import MAX_CLOSED_LINKS, Closure
from occnet.wire.versions import FIRST_VERSION

# A block is the unit of progress, of resuming and of a pipe's delay, and the link waits for the first few.
_SHORT_BLOCK_SECONDS = 0.1
# But each block under repair costs a relay some work in every step, for every branch. So blocks are longer
# in a tree, and in a file as far as they stay under this share of the way to its nearer end.
_LONG_BLOCK_SECONDS = 0.4
_BLOCK_SHARE = 1 / 3
# When a path is cut, the others have to carry the blocks that were sized for all.
_BLOCK_SECONDS_ON_PATHS = 0.04
_LONGEST_BLOCK_SECONDS = 1.0
_SMALLEST_BLOCK = 32
_LARGEST_BLOCK = 4096
# Every link has room for this in its first window, and seldom has to repair it.
_OPENING_BLOCK = 2

# What may be unconfirmed: enough for several rounds of repair on each link, and no more, or a fast first link
# would pile the whole file up in front of a slow one.
_SECONDS_AHEAD = 1.5
_ROUND_TRIPS_AHEAD = 10
_RATE_MEMORY = 3.0
_MAX_UNSETTLED_BYTES = 96 << 20
_MAX_UNSETTLED_BLOCKS = 256
_MAX_BLOCKS_FOR_STRAGGLERS = 1024
_BLOCKS_READ_AHEAD = 3
# These are read just in time, so that each is compressed for the best guess of the line's rate.
_FIRST_BLOCKS = 8

# A further attempt gives the relays this long to shut out the receivers that need none.
_CLOSING_PATIENCE = 2.0
_HOLDINGS_PATIENCE = 0.3


class FeedbackSender(Sender):
    """Keeps a window of blocks on their way. `earlier` is the attempt that this one follows."""

    def __init__(
        self, context: Context, spec: TransferSpec, timeout: float, now: float, earlier: Sender | None = None
    ) -> None:
        super().__init__(context, spec, False, now)
        self._next_hops = NextHops(context, spec.rates or spec.assumptions.rate, spec.assumptions.loss)
        self._fanout = Fanout(self._next_hops, self._prefix, now, own_rates=True)
        before = earlier._roster if isinstance(earlier, FeedbackSender) else None
        self._roster: Roster = Roster(context, spec.transfer, now, before)
        self._watchdog = Watchdog(context, self._roster, timeout)
        self._is_closing_links = any(not member.is_active for member in self._roster.members)
        self._survey = self._take_survey(now)
        context.hurry(now, HURRIED_START)
        self._next_number = 0
        self._first_content = NEVER  # the block that completes the manifest
        self._is_blind = True  # a receiver has yet to say what it holds
        self._blind_until = NEVER
        self._position = 0  # about how far the stream has been read
        self._supplied_bytes = 0
        self._unsettled: OrderedDict[int, int] = OrderedDict()  # for each block, the bytes supplied before it
        self._packet_size = 0
        self._symbols = SymbolSizer(spec.symbol_size, spec.code.aperture, context.seal.size)
        self._last: SealedBlock | None = None
        # What the network carries to the fastest receiver, at its recent best.
        self._line_rate = self._next_hops.own_rate or self._fanout.outlook().rate
        self._latest_rate = self._line_rate
        self._line_rates = RecentMaximum()
        self._line_rtt = 0.0
        self._relays = 0  # on a line, as far as it is known

    def request(self) -> Request | None:
        if self.outcome or self._last or not self._may_read():
            return None
        self._has_read = True
        held = held_by_all([member.receipt.held for member in self._roster.active])
        # The latest rate, since a shaper's first burst flatters a slow line. But a stall must not put a slow
        # level of compression on a long block.
        k, symbol_size = self._block_size(), self._symbols.size
        rate = max(self._latest_rate, 8 * k * symbol_size / _LONGEST_BLOCK_SECONDS)
        return Request(self._next_number, k, held, until=self._until, rate=rate, symbol_size=symbol_size)

    def supply(self, request: Request, block: SealedBlock, now: float) -> None:
        if self.outcome:
            return
        coded = self._block_of(block)
        header = BlockHeader(request.number, coded.layout, self._assumptions)
        self._excuse_the_idle(now)
        self._fanout.offer(self._prefix._replace(flush=block.flush), header, coded, None, now)
        self._packet_size = packet_size(coded.layout, coded.symbol_size, self.context.seal.size)
        if block.content_end:
            self._first_content = min(self._first_content, request.number)
        self._next_number += 1
        self._position = self.spec.manifest_size + block.content_end
        self._unsettled[request.number] = self._supplied_bytes
        self._supplied_bytes += block.symbols.size
        if block.last:
            self._last, self._roster.digest = block, block.content_digest

    def receive(self, batch: Datagrams, now: float) -> None:
        roster, stored = self._roster, self._stored_bytes
        for flow in self._next_hops[batch.peer].receive(batch, now):
            assert isinstance(flow, FeedbackFlow)
            self._fanout.take_report(flow, now)
            states = [flow.refusal, *(hop.state for hop in (flow.report.hops if flow.report else ()))]
            roster.is_stale |= HopState.OLDER_VERSION in states
            if report := flow.report:
                self._relays = len(report.hops)
                for sealed in report.mesh.receipts if report.mesh else filter(None, [report.receipt]):
                    roster.hear(sealed, now)
                if (outlook := self._fanout.outlook(with_backlog=False)).rate:
                    self._line_rate = self._line_rates.add(outlook.rate, now, _RATE_MEMORY)
                    self._latest_rate, self._line_rtt = outlook.rate, outlook.rtt
        if roster.is_stale and not self.outcome:
            self._review(now)
        self._free_settled_blocks()
        self._review_blindness(now)
        if self._stored_bytes and not stored:
            self._next_progress = now  # the rest may take no time at all, if it is zeros or there already

    def transmit(self, now: float) -> list[Datagrams]:
        if not self.outcome and now >= self._fanout.review_due:
            self._fanout.review(now)
        if not self.outcome and now >= self._next_progress:
            self._review(now)
            if not self.outcome:
                self._report_progress(self._stored_bytes, self._hops(), now)
        return self._next_hops.transmit(now)

    def deadline(self) -> float:
        own = NEVER if self.outcome else min(self._next_progress, self._fanout.review_due)
        return min(self._next_hops.deadline(), own)

    def fail(self, error: TransferError, now: float) -> None:
        if not self.outcome:
            for member in self._roster.active:
                member.fail(error, now)
            self.receivers = self._roster.statuses(now)
        super().fail(error, now)

    def statistics(self) -> Statistics:
        return replace(
            self._next_hops.add_to(self.context.statistics("sender")),
            transfers_open=int(not self.outcome),
            buffer_bytes=self._bytes_from(0),
            receivers=self.receivers,
        )

    def _send_last_word(self, last_word: bytes, now: float) -> None:
        self._fanout.close(last_word, now)

    @property
    def _stored_bytes(self) -> int:
        """At the receiver that has least, of those that have not failed."""
        return min((each.receipt.stored_bytes for each in self._roster.members if not each.error), default=0)

    @property
    def _awaited(self) -> list[Receipt]:
        """Of the receivers whose word on what they hold is worth waiting for."""
        active = self._roster.active
        return [
            member.receipt
            for member in [each for each in active if not each.destination.is_cut_off] or active
        ]

    @property
    def _blind_bytes(self) -> float:
        """What may be on its way while a receiver has yet to say what it holds."""
        if self.spec.stream_size is None or not self._is_blind:
            return math.inf
        # Among paths, the answer takes the quickest, and the round trip is that of the slowest.
        in_flight = 0.0 if self._survey.has_paths else self._bytes_per_round_trip
        return blind_bytes(self.spec.stream_size, self.spec.manifest_size, in_flight, self._relays)

    @property
    def _bytes_per_round_trip(self) -> float:
        return self._line_rate / 8 * self._line_rtt

    @property
    def _until(self) -> int | None:
        if self.spec.stream_size is None or self.spec.version == FIRST_VERSION:
            return None
        if self._is_blind:
            return blind_reach(self.spec.stream_size, self.spec.manifest_size)
        if not all(member.receipt.held for member in self._roster.active):
            return None  # nothing will be skipped anyway
        horizons = (horizon_of(receipt.held, self._bytes_per_round_trip) for receipt in self._awaited)
        return min(filter(None, horizons), default=None)

    def _may_read(self) -> bool:
        # A pipe cannot be read twice, so a line must first be known to speak this version. A mesh has no
        # other.
        is_untried = (
            self.spec.stream_size is None and self.spec.version > FIRST_VERSION and not self._roster.receipts
        )
        if (is_untried and self._survey.is_line) or self._is_closing_links or self._survey.conflict:
            return False
        behind = min((receipt.settled for receipt in self._awaited), default=0)
        if behind < self._next_number and self._position >= (self._until or math.inf):
            return False
        if len(self._unsettled) < 2:
            return True
        if self._bytes_from(0) >= _MAX_UNSETTLED_BYTES or len(self._unsettled) >= _MAX_BLOCKS_FOR_STRAGGLERS:
            return False
        if (
            self._first_content < NEVER
            and self._next_number - behind >= 2
            and self._bytes_from(behind) >= self._blind_bytes
        ):
            return False
        ahead = max((member.receipt.settled for member in self._roster.active), default=0)
        most = self._line_rate / 8 * (_SECONDS_AHEAD + _ROUND_TRIPS_AHEAD * self._line_rtt)
        read_ahead = _BLOCKS_READ_AHEAD if self._next_number >= _FIRST_BLOCKS else 1
        return self._next_number - ahead < 2 or (
            self._next_number - ahead < _MAX_UNSETTLED_BLOCKS
            and self._bytes_from(ahead) < most
            and self._next_number - self._fanout.latest_begun() <= read_ahead
        )

    def _bytes_from(self, number: int) -> int:
        """In the blocks that are still held, from this one on."""
        first = next(iter(self._unsettled), 0)
        return self._supplied_bytes - self._unsettled.get(max(number, first), self._supplied_bytes)

    def _block_size(self) -> int:
        if self.spec.fixed_k:
            return self.spec.code.k
        if self._first_content == NEVER:  # let the receiver have the manifest soon, and answer it
            size, manifest = self.spec.stream_size, self.spec.manifest_size
            if waits_for_answer(size, manifest) and manifest < self._symbols.size and self._survey.is_line:
                return _OPENING_BLOCK
            return min(_LARGEST_BLOCK, _SMALLEST_BLOCK + manifest // 4096)
        symbols = int(min(self._usual_block_bytes(), self._blind_bytes / 4) / self._symbols.size)
        return max(_SMALLEST_BLOCK, min(_LARGEST_BLOCK, 1 << symbols.bit_length() >> 1))

    def _usual_block_bytes(self) -> float:
        per_second = self._line_rate / 8
        if self._survey.has_paths:
            return per_second * _BLOCK_SECONDS_ON_PATHS
        if len(self._roster.members) > 1:
            return per_second * _LONG_BLOCK_SECONDS
        to_an_end = min(self._supplied_bytes, (self.spec.stream_size or 0) - self._position)
        return max(
            per_second * _SHORT_BLOCK_SECONDS, min(per_second * _LONG_BLOCK_SECONDS, _BLOCK_SHARE * to_an_end)
        )

    def _free_settled_blocks(self) -> None:
        settled = min((member.receipt.settled for member in self._roster.active), default=NEVER)
        while self._unsettled and next(iter(self._unsettled)) < settled:
            self._fanout.withdraw(self._unsettled.popitem(last=False)[0])

    def _review_blindness(self, now: float) -> None:
        """Once one receiver has said what it holds, the others get about as long again."""
        if self._is_blind and self._roster.furthest > self._first_content:
            self._blind_until = min(self._blind_until, now + max(_HOLDINGS_PATIENCE, now - self._started))
            is_awaited = any(receipt.settled <= self._first_content for receipt in self._awaited)
            self._is_blind = is_awaited and now < self._blind_until

    def _excuse_the_idle(self, now: float) -> None:
        """It is the source that keeps waiting those who have everything so far."""
        for member in self._roster.active:
            if member.receipt.settled >= self._next_number:
                member.last_progress = now

    def _take_survey(self, now: float) -> MapWalk:
        survey = MapWalk(self._fanout.map(now), self._roster.receipts)
        self._roster.follow(survey, now)
        return survey

    def _review(self, now: float) -> None:
        """Look at the whole network, and act on what has become of each receiver."""
        self._fanout.review(now)
        self._review_blindness(now)
        try:
            self._survey = self._take_survey(now)
            self._check_links(now)
            if not self._last and self._may_read():
                self._excuse_the_idle(now)
            self._watchdog.review(self._survey, now)
        except TransferError as error:
            self.fail(error, now)
            return
        self.receivers = self._roster.statuses(now)
        self._free_settled_blocks()
        if self._roster.active:
            self._close_links(now)
        elif not self._survey.conflict:
            self._conclude(now)

    def _check_links(self, now: float) -> None:
        survey, route = self._survey, self.context.routes[0]
        for depth, _, link in survey.links:
            if link.hop.state == HopState.OLDER_VERSION and survey.is_line:
                raise OlderNodeError(explain_refusal(link.hop.state, depth - 1, route, keyed=False))
        self._fit_packets(now)

    def _fit_packets(self, now: float) -> None:
        """Make further symbols fit the narrowest link, or if their size is fixed, say that they do not."""
        survey, route = self._survey, self.context.routes[0]
        if self.spec.fixed_symbols or self.spec.version == FIRST_VERSION:
            depth, _, link = min(survey.links, key=lambda each: each[2].hop.max_payload)
            words = mtu_advice(depth, link.hop.max_payload, self._packet_size, route)
        elif (
            at := self._symbols.follow([each[2].hop for each in survey.links], survey.is_line, now)
        ) is None:
            return
        else:
            depth, _, link = survey.links[at]
            words = explain_narrow_link(depth, link.hop.max_payload, route)
        if words:
            self.context.notice("mtu", words if survey.is_line else f"to {link.name}, {words}", now, NEVER)

    def _close_links(self, now: float) -> None:
        orders = list(self._roster.links_to_close())
        for reason, links in orders:
            last_word = self._sealed_reason(self.spec.transfer, reason)
            self._fanout.obey(Closure(tuple(links[:MAX_CLOSED_LINKS]), last_word), now)
        if now >= self._started + _CLOSING_PATIENCE or (not orders and self._survey.is_complete):
            self._is_closing_links = False

    def _conclude(self, now: float) -> None:
        error = self._roster.error(may_try_again=self.spec.stream_size is not None or not self._has_read)
        self.receivers = self._roster.statuses(now)
        if error or not self._last:
            self.fail(error or TransferError("no receiver is left to send to"), now)
        elif not self._survey.has_unknown_paths or now >= self._started + PATHS_PATIENCE:
            reused = min(member.receipt.reused_bytes for member in self._roster.members)
            self._succeed(self._last, reused, self._hops(), now)
            self._say_last("", now)

    def _hops(self) -> tuple[Hop, ...]:
        is_line = self._survey.is_line
        return tuple(
            Hop(
                link=depth,
                loss=link.hop.loss,
                rate_bps=link.hop.rate,
                rtt_seconds=link.hop.rtt,
                busy=link.hop.busy,
                silent=link.hop.state not in (HopState.ANSWERING, HopState.CLOSED),
                start=None if is_line else start or None,
                to=None if is_line else link.name,
                branch=link.branch,
            )
            for depth, start, link in self._survey.links
        )
