"""One transfer's traffic to all of a node's next hops, with feedback.

Every block is offered to every next hop. Branches then send all of it, each at its own pace. The paths of a
branch divide its rows among themselves (see outbound/sharing.py), on terms that are set here:

- A path is fed no faster than the rest of it drains. Relays report how long their queues are, and a path
  whose queue is longer than its siblings' is fed more slowly, so that all of them finish together.
- A path that is down gets nothing, and its claims lapse at once. A backup gets nothing until all others are.
- A claim is overdue when the row should long since have shown up in the other paths' reports.
- A path is idle only once the queues along it have drained. If no new rows are coming either, as at the
  end, it does not wait for a path that is much worse.

A block is needed for as long as a next hop *in use* lacks it: one with a way through, or, in a branch that
has none, one that answers and has room to store. The others hold nothing up. All of this is soft state, so
when they return, their reports simply show what they lack, and the sender can supply that.
"""

from collections.abc import Sequence
from functools import reduce
from weakref import WeakValueDictionary

import numpy as np

from occnet.coding.band import Columns
from occnet.coding.block import Block
from occnet.protocol.link.exchange import Exchange
from occnet.protocol.mesh.network_map import NetworkMap
from occnet.protocol.mesh.next_hops import NextHops
from occnet.protocol.mesh.path import PathFlow
from occnet.protocol.node import NEVER
from occnet.protocol.outbound.feedback_flow import FeedbackFlow
from occnet.protocol.outbound.repair import RepairQueue
from occnet.protocol.outbound.sharing import ClaimTimeouts, RowClaims, SharedQueue
from occnet.wire.data import BlockHeader
from occnet.wire.feedback import (
    ALL_BLOCKS,
    FULL,
    NOTHING_HEARD,
    HopQueue,
    HopReport,
    LinkId,
    MeshLink,
    Outlook,
    PivotSet,
)
from occnet.wire.header import Prefix
from occnet.wire.probe import Closure, ProbeBody
from occnet.wire.versions import FIRST_VERSION

_REVIEW_INTERVAL = 0.02

# The queue that a path may have beyond its siblings'. It must outlast the time that news of it takes.
_QUEUE_TARGET = 0.1
_QUEUE_TARGET_ROUND_TRIPS = 0.75
_MOST_FEED = 2.0  # times the rate of the rest of the path, which has to be kept busy to find that rate
_FEED_BURST = 0.05  # seconds

# Beyond a row's time on the way: what reports and steps add, and what a few repairs may take.
_IDLE_SLACK = 0.06
_BUSY_SLACK = 0.4
_BUSY_ROUND_TRIPS = 2.0
# A path with less than this share of another's rate adds too little to be worth waiting for.
_SLIGHT_SHARE = 1 / 16

_STAMPS_PER_SECOND = 100

# With no answer for this long and two round trips, a link is reported as down.
_DOWN_AFTER = 1.0

# A backup may be metered, so it is not used for a blink.
_BACKUP_AFTER = 0.5
_BACKUP_NOTICE_INTERVAL = 10.0


class Fanout:
    """Its owner offers and withdraws blocks, passes on reports, and calls `review` when that is due.

    With `own_rates`, packets state their next hop's rate in place of the one in their header.
    """

    def __init__(self, next_hops: NextHops, prefix: Prefix, now: float, own_rates: bool = False) -> None:
        self.node = next_hops.node
        self._forks = len(next_hops) > 1 and prefix.version > FIRST_VERSION
        self._own_rates = own_rates and len(next_hops) > 1
        self.branches: list[list[PathFlow]] = []
        for hops in next_hops.branches:
            claims: WeakValueDictionary[int, RowClaims] = WeakValueDictionary()
            queues = [SharedQueue(claims, i, len(hops)) if len(hops) > 1 else None for i in range(len(hops))]
            self.branches.append(
                [
                    PathFlow(hop, FeedbackFlow(hop, self._marked(prefix), queue, now))
                    for hop, queue in zip(hops, queues, strict=True)
                ]
            )
        self.paths = [path for branch in self.branches for path in branch]
        self._trail: tuple[int, ...] = ()
        self._reviewed = now
        self._has_news = False
        self._dry_at = NEVER  # from then on, no further rows are to be expected soon
        self._live = self.paths
        self._asleep: list[PathFlow] = []  # those of branches that are down altogether
        self._in_use = self.paths
        self._cut_since = NEVER  # since when only a backup can help
        self._uses_backup = False
        self.is_standby = False  # whether this node is itself on a backup that is not in use
        self.review(now)

    @property
    def review_due(self) -> float:
        if self._has_news:
            return self._reviewed
        holds_blocks = len(self.paths) > 1 and any(path.flow.queue.blocks for path in self.paths)
        return self._reviewed + _REVIEW_INTERVAL if holds_blocks else NEVER

    def offer(
        self, prefix: Prefix, header: BlockHeader, block: Block, pivots: Columns | None, now: float
    ) -> None:
        if self.review_due == NEVER and len(self.paths) > 1:
            self.review(now)
        prefix, self._dry_at = self._marked(prefix), now if prefix.flush else now + _IDLE_SLACK
        for path in self.paths:
            if self._own_rates:
                header = header.at_rate(path.next_hop.own_rate)
            if not path.is_closed:
                path.flow.offer(prefix, header, block, pivots)

    def withdraw(self, number: int) -> None:
        for path in self.paths:
            path.flow.withdraw(number)

    def take_report(self, flow: Exchange, now: float) -> None:
        next(path for path in self.paths if path.flow is flow).take_report(now)
        self._has_news = True

    def review(self, now: float) -> None:
        elapsed, self._reviewed = now - self._reviewed, now
        self._has_news = False
        self._live, self._asleep = [], []
        for branch in self.branches:
            for path in branch:
                path.review(now, elapsed)
            active = self._without_standby(branch, now) if branch[-1].next_hop.route.is_backup else branch
            for path in branch:
                path.flow.stand_by(self.is_standby or path not in active, now)
            wanting = [path for path in active if not path.is_finished]
            live = [path for path in wanting if not path.is_down]
            self._live += live
            if not live and not any(path.report.complete == ALL_BLOCKS for path in branch):
                self._asleep += wanting
            if len(branch) > 1:
                reached = [path for path in active if not path.next_hop.liveness.is_down]
                self._set_terms(branch, live or reached or active, elapsed, now)
        answering = [path for path in self._asleep if not (is_link_down(path, now) or path.flow.refusal)]
        storing = [path for path in answering if path.report.room]
        self._in_use = self._live + storing or answering or self._asleep

    def ask_until(self, time: float) -> None:
        for path in self.paths:
            path.flow.wanted_until = time

    def leave_trail(self, trail: tuple[int, ...], now: float) -> None:
        self._trail = trail
        for path in self.paths:
            path.flow.trail = trail

    def obey(self, closure: Closure, now: float) -> None:
        """Close the links that are this node's own, and pass the rest of the order on."""
        others = tuple(link for link in closure.links if link.start != self.node)
        for position, path in enumerate(self.paths):
            if LinkId(self.node, position) in closure.links:
                path.close(closure.last_word, now)
            elif others and not path.is_closed and (path.report.hops or path.report.mesh):
                body = ProbeBody(self._trail, closure._replace(links=others)).pack()
                path.next_hop.scheduler.send_probe(path.flow.link, path.flow.prefix, body, now)
        self.review(now)

    def close(self, last_word: bytes | None, now: float) -> None:
        for path in self.paths:
            path.close(last_word, now)

    def has_passed(self, number: int, for_all: bool = False) -> bool:
        """Whether every next hop in use has this block; or, `for_all`, every branch."""
        paths = self._live + self._asleep if for_all else self._in_use
        return all(path.flow.queue.next_hop_has(number) for path in paths)

    def is_parked(self, number: int) -> bool:
        """Whether no path is known to get through, one holds this block, and the others have room."""
        gets_through = any(path.receivers for path in self._live)
        if gets_through or len(self.branches) > 1 or not all(path.report.room for path in self._in_use):
            return False
        return any(path.flow.queue.next_hop_has(number) for path in self.paths)

    def queues_in_use(self) -> list[RepairQueue]:
        return [path.flow.queue for path in self._in_use]

    def latest_begun(self) -> int:
        """The highest block that any next hop has been sent some of."""
        return max(path.flow.queue.latest_begun for path in self.paths)

    def holdings(self, with_parts: bool) -> tuple[int, dict[int, PivotSet]]:
        """What all next hops in use have: the blocks below the first result, and these pivots of others."""
        reports = [path.report for path in self._in_use]
        complete = min((report.complete for report in reports), default=ALL_BLOCKS)
        behind = next((report for report in reports if report.complete == complete), NOTHING_HEARD)
        pivot_sets = {}
        for number, pivot_set in behind.pivot_sets.items():
            if with_parts or pivot_set == FULL:
                pivot_sets[number] = reduce(PivotSet.common, (each.pivots_of(number) for each in reports))
        return complete, pivot_sets

    def outlook(self, with_backlog: bool = True) -> Outlook:
        """Through the fastest branch: a slow one is to hold the others back only when memory runs out."""
        outlooks = [
            _outlook_of(live, with_backlog)
            for branch in self.branches
            if (live := [path for path in branch if path in self._live])
        ]
        if not outlooks:
            return Outlook(0.0, 0.0, 0.0) if self._asleep else NOTHING_HEARD.outlook
        rates, backlogs, rtts = zip(*outlooks, strict=True)
        return Outlook(max(rates), min(backlogs), max(rtts))

    def map(self, now: float) -> NetworkMap:
        stamp = int(now * _STAMPS_PER_SECOND) & 0xFFFF_FFFF
        own = (
            MeshLink(
                LinkId(self.node, position),
                len(self.paths),
                path.next_hop.route.branch,
                path.map.root,
                stamp,
                path.next_hop.route.name,
                hop_report_of(path, now),
            )
            for position, path in enumerate(self.paths)
        )
        return NetworkMap.joining(self.node, own, (path.map for path in self.paths))

    def _without_standby(self, branch: list[PathFlow], now: float) -> list[PathFlow]:
        """The branch's own paths, and its backups only while all of those are down."""
        own = [path for path in branch if not path.next_hop.route.is_backup]
        is_cut = all((path.is_down or is_link_down(path, now)) and not path.is_finished for path in own)
        self._cut_since = min(self._cut_since, now) if is_cut else NEVER
        used_backup, self._uses_backup = self._uses_backup, now >= self._cut_since + _BACKUP_AFTER
        if self._uses_backup != used_backup:
            hops = [path.next_hop for path in branch[len(own) :]]
            message = "no longer using" if used_backup else "no path of --to works; using"
            message += f" the backup {','.join(hop.route.name for hop in hops)}"
            hops[0].context.notice(message, message, now, _BACKUP_NOTICE_INTERVAL)
        return branch if self._uses_backup else own

    def _marked(self, prefix: Prefix) -> Prefix:
        return prefix._replace(forked=True) if self._forks else prefix

    def _set_terms(self, branch: list[PathFlow], usable: list[PathFlow], elapsed: float, now: float) -> None:
        shortest_queue = min(path.beyond.backlog for path in usable)
        for path in branch:
            queue = path.flow.queue
            assert isinstance(queue, SharedQueue)
            feed = _feed_of(path, shortest_queue) if path in usable else 0.0
            # A debt is paid off before any more is sent, but nothing is saved up.
            queue.allowance = min(queue.allowance + feed * elapsed, feed * _FEED_BURST)
            queue.now = now
            is_dry = now >= self._dry_at
            waits = [
                _claim_timeouts(path, holder, is_dry)
                if holder in usable and holder is not path
                else (0.0, 0.0)
                for holder in branch
            ]
            queue.claim_timeouts = ClaimTimeouts(*np.array([*waits, (0.0, 0.0)]).T)


def is_link_down(path: PathFlow, now: float) -> bool:
    """The link to the next hop itself, whatever lies beyond."""
    return now - path.next_hop.liveness.asked_since > _DOWN_AFTER + 2 * path.flow.link.rtt


def hop_report_of(path: PathFlow, now: float) -> HopReport:
    report = path.report
    reach = report.complete << 16 | report.pivots_of(report.complete).start
    is_full = bool(path.flow.report and not report.room)
    queue = HopQueue(path.flow.queue.waiting_bytes(), reach, is_link_down(path, now), is_full)
    return path.hop_report(now)._replace(queue=queue)


def _claim_timeouts(path: PathFlow, holder: PathFlow, is_dry: bool) -> tuple[float, float]:
    """How long after `holder` took a row `path` takes it too, when busy and when idle."""
    if not path.flow.report:
        return NEVER, NEVER
    if path.receivers and not holder.flow.report:
        return 0.0, 0.0  # it has only its first few rows, and the receiver's first answer waits for those
    own, other = path.outlook, holder.outlook
    is_slight = other.rate < _SLIGHT_SHARE * own.rate or (path.receivers and not holder.receivers)
    busy = _BUSY_SLACK + 2 * path.recent_delay + (0.0 if is_slight else _BUSY_ROUND_TRIPS * other.rtt)
    # While its relays have a queue the path is not idle, and a second copy would push a first one aside.
    if own.backlog > _IDLE_SLACK + path.flow.link.rtt:
        return busy, busy
    if is_dry and (is_slight or other.delay > _IDLE_SLACK + 2 * own.delay):
        return busy, 0.0
    return busy, min(busy, _IDLE_SLACK + own.delay + other.delay)


def _feed_of(path: PathFlow, shortest_queue: float) -> float:
    """Bytes a second. At the target, that is just what the rest of the path carries."""
    target = max(_QUEUE_TARGET, _QUEUE_TARGET_ROUND_TRIPS * path.outlook.rtt)
    gain = max(0.0, _MOST_FEED - (path.beyond.backlog - shortest_queue) / target)
    return (path.beyond.rate or path.flow.link.pacer.rate) / 8 * gain / path.survival


def _outlook_of(paths: Sequence[PathFlow], with_backlog: bool) -> Outlook:
    rates, backlogs, rtts = zip(*(path.outlook for path in paths), strict=True)
    waiting = min(path.flow.queue.backlog() for path in paths) if with_backlog else 0
    # A lone link drains into the next relay's queue, whatever follows that. Paths are fed at their own pace.
    drain = sum(rates) if len(paths) > 1 else paths[0].flow.link.pacer.rate
    # A report may say that every path has stopped, before the review that takes them for down.
    backlog = 8 * waiting / (drain * paths[0].survival) if drain else 0.0
    return Outlook(sum(rates), backlog + min(backlogs), max(rtts))
