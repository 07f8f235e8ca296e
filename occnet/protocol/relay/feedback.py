"""One transfer with feedback, at a relay. A block stays only until the next hops have all of it."""

from occnet.coding.block import Block
from occnet.coding.packets import Packets
from occnet.protocol.inbound.admission import Arrival
from occnet.protocol.inbound.memory import BlockStore
from occnet.protocol.inbound.transfer import ReportingTransfer, TransferHost
from occnet.protocol.link.exchange import Exchange
from occnet.protocol.mesh.fanout import Fanout
from occnet.protocol.mesh.inflow import Inflow
from occnet.protocol.mesh.loops import LoopGuard
from occnet.protocol.mesh.next_hops import NextHops
from occnet.wire.data import BlockHeader
from occnet.wire.feedback import ALL_BLOCKS, FULL, PivotSet, TransferReport
from occnet.wire.header import Prefix
from occnet.wire.versions import FIRST_VERSION

# A relay asks downstream for news only while upstream is asking it, so an abandoned transfer falls quiet.
_INTEREST_LASTS = 3.0

_UNCONFIRMED_COPIES = (
    "a sender that speaks wire version 1 hears only from the receiver behind --to; "
    "it will not know whether the copies have arrived"
)


class FeedbackRelayTransfer(ReportingTransfer):
    """Offers each arriving row downstream, and reports upstream what it and the nodes beyond hold."""

    def __init__(self, relay: TransferHost, first: Prefix, next_hops: NextHops, now: float) -> None:
        super().__init__(relay, first, now)
        self._fanout = Fanout(next_hops, first.onward(), now)
        self._guard = LoopGuard(relay, next_hops.node, self._fanout.leave_trail)
        self._inflow = Inflow()
        self._store: BlockStore[Block] = BlockStore(relay.memory, self.id, False, self._fanout.withdraw)
        self._follows_fork = first.forked
        self._news = [(0, 0)] * len(next_hops)
        self._contact: list[object] = []
        self._last_closure = b""
        self._ended = False
        if self.version == FIRST_VERSION and len(next_hops.branches) > 1:
            self.context.notice("unconfirmed copies", _UNCONFIRMED_COPIES, now)

    def block_size(self, header: BlockHeader, symbol_size: int) -> int:
        return Block.size_at_relay(header.layout, symbol_size)

    def admits(self, arrival: Arrival, now: float) -> bool:
        if (probe := self._guard.check(arrival, now)) is None:
            self.reporter.forget(arrival.prefix.link)
            return False
        # Where paths meet, the same order comes by each of them.
        if probe.closure and probe.closure.last_word != self._last_closure and not self.closed:
            self._last_closure = probe.closure.last_word
            self._fanout.obey(probe.closure, now)
            self._catch_up(now)
        return True

    def absorb(self, prefix: Prefix, blocks: list[tuple[BlockHeader, Packets]], now: float) -> None:
        self.last_progress = now
        for header, packets in blocks:
            if self._fanout.has_passed(header.block):
                continue
            if block := self.block_for(self._store, header.block, header, packets, Block.at_relay, now):
                pivots = block.absorb(packets)
                self.count(pivots)
                self._fanout.offer(
                    prefix.onward(), self._inflow.restate(prefix, header, now), block, pivots, now
                )
        self.node.set_timer(self, self._fanout.review_due)

    def take_report(self, flow: Exchange, now: float) -> None:
        self._fanout.take_report(flow, now)
        self.node.set_timer(self, now)  # the rest is done once for all the reports of a step

    def on_timer(self, now: float) -> None:
        self._fanout.review(now)
        self._catch_up(now)

    def report(self, now: float) -> TransferReport:
        fanout = self._fanout
        fanout.ask_until(self.last_heard + _INTEREST_LASTS)
        fanout.review(now)
        # After a fork, the node that chooses among paths needs to know which rows have arrived by any of
        # them.
        complete, pivot_sets = fanout.holdings(with_parts=self._follows_fork)
        for number, block in self._store.blocks.items():
            # In the random order only the receiver can tell when a block has had enough.
            if block.layout.order == "sweep" and number >= complete:
                own = FULL if block.basis.is_full else PivotSet.of(block.basis.held())
                pivot_sets[number] = own.combined(pivot_sets[number]) if number in pivot_sets else own
        while pivot_sets.get(complete) == FULL:
            del pivot_sets[complete]
            complete += 1
        settled = min(path.report.settled for path in fanout.paths)
        news = sum(path.report.news for path in fanout.paths) & 0xFFFF_FFFF
        report = TransferReport(settled, complete, pivot_sets, self._store.room, news, (), b"")
        is_line = len(fanout.paths) == 1 and not (self._follows_fork or fanout.paths[0].report.mesh)
        if is_line or self.version == FIRST_VERSION:
            return self._as_line(report, now)
        return report._replace(mesh=fanout.map(now).report(fanout.outlook(), self.context.rng))

    def end(self, last_word: bytes, now: float) -> None:
        if not self._ended:
            self._ended = True
            self._fanout.close(last_word, now)
            self._release(now, remember=True)

    def give_up(self, reason: str | None, now: float) -> None:
        self._release(now, remember=False)

    def _as_line(self, report: TransferReport, now: float) -> TransferReport:
        """Version 1 can tell of one way only. The verdict ends the transfer, so it waits for copies."""
        first, *copies = self._fanout.branches
        path = max(first, key=lambda path: (not path.is_down, path.report.settled))
        beyond = path.report
        is_early = beyond.settled == ALL_BLOCKS and any(
            not (each.is_finished or each.is_down) for branch in copies for each in branch
        )
        hops = (path.hop_report(now), *beyond.hops)
        return report._replace(hops=hops, receipt=b"" if is_early else beyond.receipt)

    def _catch_up(self, now: float) -> None:
        """Let go of the blocks that have passed, and tell upstream what has changed."""
        fanout = self._fanout
        for_all = bool(self._store.room)  # blocks wait for a branch that is down only while there is room
        passed = [number for number in self._store.blocks if fanout.has_passed(number, for_all)]
        for number in passed:
            self._store.remove(number)
            fanout.withdraw(number)
        news = [(path.report.settled, path.report.news) for path in fanout.paths]
        contact: list[object] = [(path.receivers, path.flow.refusal, path.is_closed) for path in fanout.paths]
        if progressed := passed or news != self._news:
            self.last_progress = now
        if progressed or contact != self._contact:
            self._news, self._contact = news, contact
            self.node.announce(self, urgent=all(settled == ALL_BLOCKS for settled, _ in news))
        self.node.set_timer(self, fanout.review_due)

    def _release(self, now: float, remember: bool) -> None:
        self._store.clear()
        self._fanout.close(None, now)
        self.node.close(self, remember)
