"""One transfer with feedback, at a relay. A block stays only until the next hops have all of it.

Its links need never be up together. Blocks, a question from upstream and the sender's last word all wait here
for the next link, and the latest report from beyond waits for the previous one.
"""

from occnet.coding.block import Block
from occnet.coding.packets import Packets
from occnet.protocol.inbound.admission import Arrival
from occnet.protocol.inbound.memory import BlockStore
from occnet.protocol.inbound.transfer import ReportingTransfer, TransferHost
from occnet.protocol.link.exchange import Exchange
from occnet.protocol.mesh.fanout import Fanout, hop_report_of, is_link_down
from occnet.protocol.mesh.inflow import Inflow
from occnet.protocol.mesh.loops import LoopGuard
from occnet.protocol.mesh.next_hops import NextHops
from occnet.protocol.mesh.path import PathFlow
from occnet.protocol.node import NEVER
from occnet.protocol.outbound.repair import BYTES_PER_ROW
from occnet.units import format_size
from occnet.wire.data import BlockHeader
from occnet.wire.feedback import ALL_BLOCKS, FULL, PivotSet, TransferReport
from occnet.wire.header import Prefix
from occnet.wire.versions import FIRST_VERSION

# With nothing on its way, a relay asks for news only while it is asked, so an abandoned transfer falls quiet.
_INTEREST_LASTS = 3.0

# What the next hops' reports take beyond this is charged to the memory.
_FREE_REPORT_BYTES = 8 << 10
_BYTES_PER_PIVOT_SET = 100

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
        self._store: BlockStore[Block] = BlockStore(
            relay.memory, self.id, False, self._fanout.withdraw, may_borrow=True
        )
        self._follows_fork = first.forked
        self._news = [(0, 0)] * len(next_hops)
        self._contact: list[object] = []
        self._last_closure = b""
        self._last_word = b""
        self._charged_for_reports = 0
        if self.version == FIRST_VERSION and len(next_hops.branches) > 1:
            self.context.notice("unconfirmed copies", _UNCONFIRMED_COPIES, now)

    def block_size(self, header: BlockHeader, symbol_size: int) -> int:
        for_each_path = BYTES_PER_ROW * header.layout.k * (2 * len(self._fanout.paths) - 1)  # with the claims
        return Block.size_at_relay(header.layout, symbol_size) + for_each_path

    @property
    def is_vacant(self) -> bool:
        return bool(self._last_word)

    def admits(self, arrival: Arrival, now: float) -> bool:
        if (probe := self._guard.check(arrival, now)) is None:
            self.reporter.forget(arrival.prefix.link)
            return False
        if self.version > FIRST_VERSION:  # which finds loops, or a transfer could keep itself alive
            self.last_progress = now  # the sender sees every link, so it is for the sender to time out
        # Where paths meet, the same order comes by each of them.
        if probe.closure and probe.closure.last_word != self._last_closure and not self.closed:
            self._last_closure = probe.closure.last_word
            self._fanout.obey(probe.closure, now)
            self._catch_up(now)
        return True

    def absorb(self, prefix: Prefix, blocks: list[tuple[BlockHeader, Packets]], now: float) -> None:
        self.last_progress = now
        for header, packets in blocks:
            if self._last_word or self._fanout.has_passed(header.block):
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
        for path in self._fanout.paths:
            if path.flow is flow:
                is_on_its_way = self._store.blocks or path.report.complete > path.report.settled
                path.flow.wanted_until = NEVER if is_on_its_way else self.last_heard + _INTEREST_LASTS
        self.node.set_timer(self, now)  # the rest is done once for all the reports of a step

    def on_timer(self, now: float) -> None:
        self._fanout.review(now)
        self._catch_up(now)
        if self._last_word:
            self._pass_last_word(now)
        self._charge_for_reports(now)

    def report(self, now: float) -> TransferReport:
        fanout = self._fanout
        fanout.is_standby = self.reporter.is_standby
        fanout.ask_until(NEVER)  # or rather until the next hops have answered
        fanout.review(now)
        if not self._store.room:
            self._tell_of_full_memory(now)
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
        report = TransferReport(
            settled,
            complete,
            pivot_sets,
            self._store.room,
            news,
            (),
            b"",
            takes_below=self._store.takes_below,
        )
        is_line = len(fanout.paths) == 1 and not (self._follows_fork or fanout.paths[0].report.mesh)
        if is_line or self.version == FIRST_VERSION:
            return self._as_line(report, now)
        return report._replace(mesh=fanout.map(now).report(fanout.outlook(), self.context.rng))

    def end(self, last_word: bytes, now: float) -> None:
        if not (self._last_word or self.closed):
            self._last_word = last_word
            for number in list(self._store.blocks):
                self._let_go(number)
            self._fanout.ask_until(NEVER)
            self._pass_last_word(now)

    def give_up(self, reason: str | None, now: float) -> None:
        if reason is None and self._store.blocks:
            message = (
                f"giving up {format_size(self._store.used)} that waited for link {self.hop + 1}, since "
                "nothing has moved within --timeout; raise it if the links are down for longer"
            )
            self.context.notice("timeout", message, now, interval=60)
        self._release(now, remember=False)

    def _as_line(self, report: TransferReport, now: float) -> TransferReport:
        """Version 1 can tell of one way only. The verdict ends the transfer, so it waits for copies."""
        first, *copies = self._fanout.branches
        path = max(first, key=lambda path: (not path.is_down, path.report.settled))
        beyond = path.report
        is_early = beyond.settled == ALL_BLOCKS and any(
            not (each.is_finished or each.is_down) for branch in copies for each in branch
        )
        hops = (hop_report_of(path, now), *beyond.hops)
        return report._replace(hops=hops, receipt=b"" if is_early else beyond.receipt)

    def _catch_up(self, now: float) -> None:
        """Let go of the blocks that have passed, and tell upstream what has changed."""
        fanout = self._fanout
        for_all = bool(self._store.room)  # blocks wait for a branch that is down only while there is room
        passed = [number for number in self._store.blocks if fanout.has_passed(number, for_all)]
        for number in passed:
            self._let_go(number)
        news = [(path.report.settled, path.report.news) for path in fanout.paths]
        contact: list[object] = [
            (path.receivers, path.flow.refusal, path.is_closed, path.is_down) for path in fanout.paths
        ]
        if progressed := passed or news != self._news:
            self.last_progress = now
        if progressed or contact != self._contact:
            self._news, self._contact = news, contact
            self.node.announce(self, urgent=all(settled == ALL_BLOCKS for settled, _ in news))
        self.node.set_timer(self, fanout.review_due)

    def _let_go(self, number: int) -> None:
        self._store.remove(number)
        self._fanout.withdraw(number)

    def _pass_last_word(self, now: float) -> None:
        """A branch that is out of reach may hold blocks, so the word waits for it."""
        for branch in self._fanout.branches:
            if not all(
                path.flow.report and not path.is_finished and is_link_down(path, now) for path in branch
            ):
                for path in branch:
                    path.close(self._last_word, now)
        if all(path.is_closed for path in self._fanout.paths):
            self._release(now, remember=not self._charged_for_reports)

    def _tell_of_full_memory(self, now: float) -> None:
        if any(is_link_down(path, now) for path in self._fanout.paths):
            message = (
                f"--memory is full, with {format_size(self._store.used)} that waits for link {self.hop + 1}; "
                "more would let the links before it go on"
            )
            self.context.notice("full", message, now)

    def _charge_for_reports(self, now: float) -> None:
        size = (
            0 if self.closed else max(0, sum(map(_size_of_reports, self._fanout.paths)) - _FREE_REPORT_BYTES)
        )
        if growth := size - self._charged_for_reports:
            if growth > 0 and not self._store.make_room(growth, now, self._fanout.holdings(False)[0]):
                self.context.drop("memory_full")
                self._release(now, remember=False)
                return
            self._store.charge(growth)
            self._charged_for_reports = size

    def _release(self, now: float, remember: bool) -> None:
        self._store.clear()
        self._store.charge(-self._charged_for_reports)
        self._charged_for_reports = 0
        self._fanout.close(None, now)
        self.node.close(self, remember)


def _size_of_reports(path: PathFlow) -> int:
    sets = sum(_BYTES_PER_PIVOT_SET + len(each.bits) for each in path.report.pivot_sets.values())
    return sets + (path.map.held_bytes if path.report.mesh else 0)
