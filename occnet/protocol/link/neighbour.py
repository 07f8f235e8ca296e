"""A neighbour that this node sends to: a next hop, or for a tunnel's way back a previous one."""

from occnet.datagrams import Bytes, Datagrams
from occnet.errors import MalformedError
from occnet.protocol.blame import blaming
from occnet.protocol.congestion.controller import FixedRate
from occnet.protocol.link.exchange import LONGEST_WAIT, Exchange
from occnet.protocol.link.feedback_link import FeedbackLink
from occnet.protocol.link.link import Link
from occnet.protocol.link.liveness import Liveness, State
from occnet.protocol.link.probe_trains import ProbeTrains
from occnet.protocol.link.scheduler import Scheduler
from occnet.protocol.node import NEVER, Context, Route
from occnet.wire.feedback import HopState, LinkReport, parse_refusal
from occnet.wire.header import FLAGS_AT, KEYED, NONCE, PREFIX_SIZE, Kind, Prefix, parse_prefix
from occnet.wire.hop_seal import Checksum
from occnet.wire.versions import FIRST_VERSION, check_id_for

# Probes are at least this far apart, and take no more than this share of what a link has proven to carry.
_SHORTEST_PROBE_WAIT = 0.01
_PROBE_BITS, _PROBE_SHARE = 8 * 260, 1 / 2
_PROBES_TO_A_CHECK = 6

_OTHER_KEY = "something there has said that it has another key"


class Neighbour:
    """Sends for all flows to one neighbour, and finds out whether it is there.

    `rate` and `expected_loss` are the node's own options for this link. Without them the sender's hold.
    """

    def __init__(
        self, context: Context, route: Route, rate: float | None = None, expected_loss: float | None = None
    ) -> None:
        self.context = context
        self.route = route
        self.own_rate = rate
        self.own_loss = expected_loss
        self.scheduler = Scheduler(route, rate)
        self.link = FeedbackLink(context, route, rate, expected_loss)
        self.liveness = Liveness()
        self.leads_nowhere = False  # as the latest transfer or tunnel has found the whole way through it
        self.exchanges: dict[int, Exchange] = {}  # by transfer or tunnel; the next to probe comes first
        self._trains = ProbeTrains()
        self._highest_reported = -1
        self._last_probe = -NEVER

    def open(self, exchange: Exchange, now: float) -> None:
        if not self.exchanges:
            self.link.take_up(now)
        self.exchanges[exchange.prefix.transfer] = exchange

    def close(self, exchange: Exchange, now: float) -> None:
        if self.exchanges.get(exchange.prefix.transfer) is exchange:
            del self.exchanges[exchange.prefix.transfer]
        self.link.ceilings.pop(exchange, None)
        self.link.last_used = now

    def one_way_link(self) -> Link:
        """One-way traffic has a link of its own, since it keeps to its sender's rate."""
        return Link(self.context, self.route, FixedRate())

    def send_end(self, link: Link | None, prefix: Prefix, last_word: bytes, now: float) -> None:
        self.scheduler.send_end(link or self.one_way_link(), prefix, last_word, now)

    def state_for(self, exchange: Exchange) -> HopState:
        """What to tell other nodes of this link."""
        if self.liveness.state == State.REFUSED:
            return HopState.OTHER_KEY
        return exchange.refusal or (HopState.SILENT if self.is_silent else HopState.ANSWERING)

    @property
    def is_silent(self) -> bool:
        return self.liveness.state == State.SILENT

    def note_data(self, exchange: Exchange, now: float) -> None:
        """Data draws a report, as a probe does."""
        exchange.has_sent, exchange.quiet_since, exchange.last_asked = True, now, now
        self.liveness.note_question(now)

    def note_traffic(self, rows: Bytes, now: float) -> None:
        """The neighbour has sent records of its own."""
        self.liveness.note_traffic(now)
        self.link.return_path.note_traffic(*rows.shape)

    def hear(self, exchange: Exchange, report: LinkReport, size: int, now: float) -> None:
        """Take in the part about the link of a report that came in a datagram of `size` bytes."""
        self.context.counters.feedback_received += 1
        exchange.note_report(now)
        if report.highest > self._highest_reported:
            self._highest_reported = report.highest
            for each in self.exchanges.values() if self.liveness.is_down else ():
                each.quiet_since = now  # much may have changed meanwhile
            self.liveness.note_answer(now)
            self._trains.note_answer(report)
            if self.route.trouble == _OTHER_KEY:
                self.route.trouble = ""
        self.link.hear(report, size, now)

    def receive(self, batch: Datagrams, now: float) -> list[Exchange]:
        """Take feedback and refusals in, and return the exchanges that have news."""
        heard: dict[Exchange, None] = {}
        for index in range(len(batch.rows)):
            try:
                if exchange := self._take(batch.rows[index : index + 1], now):
                    heard[exchange] = None
            except MalformedError:
                self.context.drop("malformed_feedback")
        return list(heard)

    def transmit(self, now: float) -> list[Datagrams]:
        batches = self.scheduler.transmit(now)
        if (self.liveness.asked_since < NEVER or self.liveness.is_down) and not self._first_asking():
            self.liveness.note_idle(now)
        self.liveness.advance(self.link.answer_time, now)
        self.route.is_silent = self.is_silent
        if self.liveness.is_down:
            return batches + self._probe_for_all(now) if now >= self._next_probe() else batches
        for _ in range(self.link.return_path.take_requests()):
            if exchange := next((each for each in self.exchanges.values() if _is_past_version_1(each)), None):
                batches += self._probe(exchange, now)
        shortest = self._shortest_wait()
        for exchange in self.exchanges.values():
            if now >= exchange.probe_due(shortest):
                batches += self._probe(exchange, now)
        return batches

    def deadline(self) -> float:
        due = min(self.scheduler.deadline(), self.liveness.deadline(self.link.answer_time))
        if self.liveness.is_down:
            return min(due, self._next_probe())
        shortest = self._shortest_wait()
        return min([due, *(exchange.probe_due(shortest) for exchange in self.exchanges.values())])

    def _first_asking(self) -> Exchange | None:
        return next((exchange for exchange in self.exchanges.values() if exchange.wants_report), None)

    def _shortest_wait(self) -> float:
        return max(_SHORTEST_PROBE_WAIT, _PROBE_BITS / (_PROBE_SHARE * self.link.proven_rate))

    def _next_probe(self) -> float:
        if self.is_silent and all(exchange.is_standby for exchange in self.exchanges.values()):
            return self._last_probe + LONGEST_WAIT
        return self._last_probe + max(self._shortest_wait(), self.liveness.probe_interval(self._last_probe))

    def _probe_for_all(self, now: float) -> list[Datagrams]:
        """While the neighbour is down, the exchanges probe in turn, so that many cost no more than one."""
        self._last_probe = now
        if not (exchange := self._first_asking()):
            return []
        self.exchanges[exchange.prefix.transfer] = self.exchanges.pop(exchange.prefix.transfer)
        return self._probe(
            exchange, now, 0 if exchange.is_standby else self._trains.take(self.link.proven_rate, now)
        )

    def _probe(self, exchange: Exchange, now: float, train: int = 0) -> list[Datagrams]:
        with blaming(exchange.prefix.transfer):
            probes = exchange.make_probe(now) + (exchange.make_train(train, now) if train else [])
        # A node that speaks only version 1 drops these without a word, and may have taken another's place.
        may_be_older = self.route.is_downstream and _is_past_version_1(exchange)
        first_check = _PROBES_TO_A_CHECK - 1 if exchange.has_report else 0
        if may_be_older and exchange.unanswered_probes % _PROBES_TO_A_CHECK == first_check:
            probes.append(self.link.builder.probe(exchange.prefix.version_check()))
        exchange.unanswered_probes += 1
        exchange.last_asked = now
        self.liveness.note_question(now)
        for probe in probes:
            self.link.note_sent(probe, now)
        return probes

    def _exchange_for(self, answer: Prefix) -> Exchange | None:
        if answer.link != self.link.builder.id:
            return None
        if answer.is_version_check:
            checked = (each for id_, each in self.exchanges.items() if check_id_for(id_) == answer.transfer)
            return next(checked, None)
        exchange = self.exchanges.get(answer.transfer)
        return exchange if exchange and exchange.prefix.version == answer.version else None

    def _take(self, row: Bytes, now: float) -> Exchange | None:
        context, datagram = self.context, row.tobytes()
        prefix = parse_prefix(datagram[:PREFIX_SIZE])
        if not (exchange := self._exchange_for(prefix)):
            context.drop("stale_feedback")
            return None
        # A node under another key can seal nothing that this one would accept, so it refuses without a seal.
        is_unsealed = prefix.kind == Kind.REFUSAL and not datagram[FLAGS_AT] & KEYED
        seal = Checksum() if is_unsealed else context.seal
        if len(datagram) <= NONCE.stop + seal.size or not seal.verify(row)[0]:
            raise MalformedError("the seal is broken")
        body = datagram[: -seal.size]
        if prefix.kind == Kind.REFUSAL:
            return self._take_refusal(exchange, parse_refusal(body), seal.keyed == context.seal.keyed, now)
        if prefix.kind == Kind.FEEDBACK and prefix.is_version_check:
            return self._take_refusal(exchange, HopState.OLDER_VERSION, True, now)
        if prefix.kind == Kind.FEEDBACK and exchange.take_feedback(body, len(datagram), now):
            return exchange
        context.drop("stale_feedback")
        return None

    def _take_refusal(
        self, exchange: Exchange, reason: HopState, is_sealed: bool, now: float
    ) -> Exchange | None:
        if reason == HopState.OTHER_KEY:
            self.liveness.note_refusal(now)
            self.route.trouble = _OTHER_KEY
        elif is_sealed:
            self.liveness.note_answer(now)
            exchange.note_refusal(reason, now)
            return exchange
        return None


def _is_past_version_1(exchange: Exchange) -> bool:
    return exchange.prefix.version > FIRST_VERSION
