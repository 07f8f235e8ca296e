"""The sender of a network with a return channel.

Hop feedback steers what it sends. Only the receivers' sealed receipts confirm a block or end the transfer, so
any relay may die and come back empty.

With several receivers, it reads as far ahead as the fastest of them needs, and answers for each block until
the slowest has it. One that has ended, well or badly, has its link closed while the others go on.
"""

from dataclasses import replace

from occnet.datagrams import Datagrams
from occnet.errors import OlderNodeError, TransferError, TryAgainError
from occnet.events import Hop, Statistics
from occnet.protocol.diagnosis import explain_narrow_link, explain_refusal, mtu_advice
from occnet.protocol.mesh.fanout import Fanout
from occnet.protocol.mesh.next_hops import NextHops
from occnet.protocol.node import HURRIED_START, NEVER, Context
from occnet.protocol.outbound.feedback_flow import FeedbackFlow
from occnet.protocol.sender.base import Request, SealedBlock, Sender, TransferSpec
from occnet.protocol.sender.destinations import MapWalk
from occnet.protocol.sender.line import Line
from occnet.protocol.sender.roster import PATHS_SHOW_WITHIN, Roster
from occnet.protocol.sender.skipping import LEAST_BLIND_BYTES, Skipping
from occnet.protocol.sender.symbol_sizer import SymbolSizer
from occnet.protocol.sender.transit import Transit
from occnet.protocol.sender.watchdog import Watchdog
from occnet.protocol.sender.window import MAX_HELD_BYTES, Window
from occnet.wire.data import BlockHeader, packet_size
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
# Blocks that wait at relays cost some work each, so they grow to this share of what waits. The limit
# keeps the sender's memory small, and gives way only to a fast line that is whole again.
_STORED_BLOCK_SHARE = 1 / 32
_LARGEST_STORED_BLOCK = 1536 << 10

# A further attempt gives the relays this long to shut out the receivers that need none.
_CLOSING_TIME = 2.0

# When no next hop has answered for so long, there is little to review or to tell.
_LONG_WAIT, _PROGRESS_IN_A_LONG_WAIT = 10.0, 1.0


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
        self._line = Line(self._next_hops.own_rate or self._fanout.outlook().rate)
        self._window = Window(self._fanout, self._line, can_read_again=spec.stream_size is not None)
        self._skipping = Skipping(
            spec, self._roster, self._window, self._line, bool(before and before.furthest)
        )
        self._watchdog = Watchdog(context, self._roster, timeout)
        self._transit = Transit(context, self._window)
        self._is_closing_links = any(not member.is_active for member in self._roster.members)
        self._survey = self._take_survey(now)
        self._packet_size = 0
        self._symbols = SymbolSizer(spec.symbol_size, spec.code.aperture, context.seal.size)
        self._last: SealedBlock | None = None
        context.hurry(now, HURRIED_START)

    def request(self) -> Request | None:
        window = self._window
        if self.outcome:
            return None
        if (number := window.wanted_again(has_read_all=bool(self._last))) is not None:
            return Request(number, 0, is_repeatable=True, settled=window.settled)
        if self._last or not self._may_read():
            return None
        self._has_read |= not self._is_untried
        # The latest rate, since a shaper's first burst flatters a slow line. But a stall must not put a slow
        # level of compression on a long block.
        k, symbol_size = self._block_size(), self._symbols.size
        rate = max(self._line.latest_rate, 8 * k * symbol_size / _LONGEST_BLOCK_SECONDS)
        return Request(
            window.next_number,
            k,
            self._skipping.held,
            until=self._skipping.until,
            rate=rate,
            symbol_size=symbol_size,
            is_repeatable=window.makes_repeatable,
            settled=window.settled,
            may_rewind=not self._has_read,
        )

    def supply(self, request: Request, block: SealedBlock, now: float) -> None:
        if self.outcome or request.number < self._window.settled:
            return
        coded = self._block_of(block)
        header = BlockHeader(request.number, coded.layout, self._assumptions)
        self._roster.note_waiting_for_source(self._window.next_number, now)
        self._fanout.offer(self._prefix._replace(flush=block.flush), header, coded, None, now)
        self._packet_size = packet_size(coded.layout, coded.symbol_size, self.context.seal.size)
        if block.content_end:
            self._skipping.first_content = min(self._skipping.first_content, request.number)
        self._window.add(request, block.symbols.size, self.spec.manifest_size + block.content_end)
        if block.last:
            self._last = block._replace(symbols=block.symbols[:0].copy())  # it must not pin its memory
            self._roster.digest = block.content_digest

    def receive(self, batch: Datagrams, now: float) -> None:
        roster, stored = self._roster, self._stored_bytes
        for flow in self._next_hops[batch.peer].receive(batch, now):
            assert isinstance(flow, FeedbackFlow)
            self._fanout.take_report(flow, now)
            states = [flow.refusal, *(hop.state for hop in (flow.report.hops if flow.report else ()))]
            roster.is_stale |= HopState.OLDER_VERSION in states
            if report := flow.report:
                for sealed in report.mesh.receipts if report.mesh else filter(None, [report.receipt]):
                    roster.hear(sealed, now)
                outlook = self._fanout.outlook(with_backlog=False)
                self._line.follow(outlook.rate, outlook.rtt, now)
        if roster.is_stale and not self.outcome:
            self._review(now)
        self._settle()
        self._skipping.review(now - self._started, now)
        if self._stored_bytes and not stored:
            self._next_progress = now  # the rest may take no time at all, if it is zeros or there already

    def transmit(self, now: float) -> list[Datagrams]:
        if not self.outcome and now >= self._fanout.review_due:
            self._fanout.review(now)
        if not self.outcome and now >= self._next_progress:
            self._review(now)
            if not self.outcome:
                self._report_progress(self._stored_bytes, self._hops(), now)
            if all(now - hop.liveness.asked_since > _LONG_WAIT for hop in self._next_hops):
                self._next_progress = now + _PROGRESS_IN_A_LONG_WAIT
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
            buffer_bytes=self._window.held_bytes,
            receivers=self.receivers,
        )

    def _send_last_word(self, last_word: bytes, now: float) -> None:
        self._fanout.close(last_word, now)

    @property
    def _stored_bytes(self) -> int:
        """At the receiver that has least, of those that have not failed."""
        return min((each.receipt.stored_bytes for each in self._roster.members if not each.error), default=0)

    @property
    def _is_untried(self) -> bool:
        """Whether a pipe may yet have to start again in version 1. A mesh has no such fallback."""
        spec = self.spec
        is_pipe = spec.stream_size is None
        return is_pipe and spec.version > FIRST_VERSION and not self._roster.receipts and self._survey.is_line

    @property
    def _blind_bytes(self) -> float:
        relays = max(len(path.report.hops) for path in self._fanout.paths)
        return self._skipping.blind_bytes(relays)

    def _may_read(self) -> bool:
        window, blind = self._window, self._blind_bytes
        if self._is_closing_links or self._survey.conflict or self._skipping.must_wait(blind):
            return False
        # What an untried pipe gives is held twice, so it is read only when the answer is held up.
        if self._is_untried and not (window.is_storing and window.position < MAX_HELD_BYTES // 2):
            return False
        furthest = max((member.receipt.settled for member in self._roster.active), default=0)
        # Before the first answer, the line's rate is only a guess.
        return window.has_room(furthest, least=blind if blind < NEVER else 0.0)

    def _block_size(self) -> int:
        if self.spec.fixed_k:
            return self.spec.code.k
        if self._skipping.first_content == NEVER:  # let the receiver have the manifest soon, and answer it
            manifest = self.spec.manifest_size
            waits_for_answer = (self.spec.stream_size or 0) > manifest + LEAST_BLIND_BYTES
            if waits_for_answer and manifest < self._symbols.size and self._survey.is_line:
                return _OPENING_BLOCK
            return min(_LARGEST_BLOCK, _SMALLEST_BLOCK + manifest // 4096)
        size = min(self._usual_block_bytes(), self._blind_bytes / 4, self._window.largest_block)
        symbols = int(size / self._symbols.size)
        return max(_SMALLEST_BLOCK, min(_LARGEST_BLOCK, 1 << symbols.bit_length() >> 1))

    def _usual_block_bytes(self) -> float:
        # On paths, a block that was sized for the overshoot of a start would hold up a failover.
        per_second = (self._line.latest_rate if self._survey.has_paths else self._line.rate) / 8
        short = per_second * (_BLOCK_SECONDS_ON_PATHS if self._survey.has_paths else _SHORT_BLOCK_SECONDS)
        if self._window.is_storing:
            most = _LARGEST_STORED_BLOCK if self._window.is_interrupted else max(short, _LARGEST_STORED_BLOCK)
            return min(most, max(short, _STORED_BLOCK_SHARE * self._window.bytes_from(0)))
        if self._survey.has_paths:
            return short
        if len(self._roster.members) > 1:
            return per_second * _LONG_BLOCK_SECONDS
        to_an_end = min(self._window.sealed_bytes, (self.spec.stream_size or 0) - self._window.position)
        return max(short, min(per_second * _LONG_BLOCK_SECONDS, _BLOCK_SHARE * to_an_end))

    def _settle(self) -> None:
        self._window.settle(min((member.receipt.settled for member in self._roster.active), default=NEVER))

    def _take_survey(self, now: float) -> MapWalk:
        survey = MapWalk(self._fanout.map(now), self._roster.receipts)
        self._roster.follow(survey, now)
        return survey

    def _review(self, now: float) -> None:
        """Look at the whole network, and act on what has become of each receiver."""
        self._fanout.review(now)
        try:
            self._survey = self._take_survey(now)
            self._check_links(now)
            self._follow_outages(now)
            if not self._last and self._may_read():
                self._roster.note_waiting_for_source(self._window.next_number, now)
            self._transit.review(self._survey, self._roster.active, bool(self._last), now)
            self._watchdog.review(self._survey, now)
        except TransferError as error:
            self.fail(error, now)
            return
        self.receivers = self._roster.statuses(now)
        self._settle()
        if self._roster.active:
            self._close_links(now)
        elif not self._survey.conflict:
            self._conclude(now)

    def _follow_outages(self, now: float) -> None:
        ways = [member.destination for member in self._roster.active]
        self._window.note_links(any(way.is_interrupted for way in ways), now)
        self._skipping.review(now - self._started, now)
        if self._skipping.has_wasted():
            raise TryAgainError("the receiver already has most of what waits at the relays")
        if ways and all(way.is_interrupted for way in ways):
            # No report tells of a way through, so go by what each link carried when it was last up.
            rates = (
                min((link.hop.capacity for link in each.way if link.hop.rtt), default=0) for each in ways
            )
            self._line.follow(max(rates), self._line.rtt, now)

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
        if now >= self._started + _CLOSING_TIME or (not orders and self._survey.is_complete):
            self._is_closing_links = False

    def _conclude(self, now: float) -> None:
        error = self._roster.error(may_try_again=self.spec.stream_size is not None or not self._has_read)
        self.receivers = self._roster.statuses(now)
        if error or not self._last:
            self.fail(error or TransferError("no receiver is left to send to"), now)
        elif not self._survey.has_unknown_paths or now >= self._started + PATHS_SHOW_WITHIN:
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
                waiting_bytes=link.hop.queue.waiting if depth > 1 else 0,
            )
            for depth, start, link in self._survey.links
        )
