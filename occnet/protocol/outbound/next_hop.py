"""A neighbour downstream, as the protocol sees it."""

from collections.abc import Callable

from occnet.datagrams import Bytes, Datagrams
from occnet.errors import MalformedError
from occnet.protocol.congestion.controller import FixedRate
from occnet.protocol.node import Context, Route
from occnet.protocol.outbound.feedback_flow import FeedbackFlow
from occnet.protocol.outbound.feedback_link import FeedbackLink
from occnet.protocol.outbound.link import Link
from occnet.protocol.outbound.one_way_flow import OneWayFlow
from occnet.protocol.outbound.repair import RepairQueue
from occnet.protocol.outbound.scheduler import Flow, Scheduler
from occnet.wire.feedback import HopState, parse_refusal, parse_reports
from occnet.wire.header import FLAGS_AT, KEYED, NONCE, PREFIX_SIZE, Kind, Prefix, parse_prefix
from occnet.wire.hop_seal import Checksum, HopSeal
from occnet.wire.versions import check_id_for


class NextHop:
    """Opens flows to one neighbour, sends for them, and takes in what the neighbour answers.

    `rate` and `expected_loss` are the node's own options for this hop. Without them the sender's hold.
    """

    def __init__(
        self, context: Context, route: Route, rate: float | None, expected_loss: float | None
    ) -> None:
        self.id = route.id
        self.route = route
        self.own_rate = rate
        self.own_loss = expected_loss
        self.scheduler = Scheduler(route, rate)
        self.feedback_link = FeedbackLink(context, route, rate, expected_loss)
        self.is_down = False  # as the latest transfer with feedback has found the way through it
        self.tunnels: dict[int, Callable[[HopState, float], None]] = {}  # by id, whom to tell of a refusal
        self._context = context
        self._flows: dict[int, FeedbackFlow] = {}  # by transfer

    def open_with_feedback(
        self, prefix: Prefix, now: float, queue: RepairQueue | None = None
    ) -> FeedbackFlow:
        flow = FeedbackFlow(self._context, self.feedback_link, prefix, queue or RepairQueue(), now)
        self._flows[prefix.transfer] = flow
        self.scheduler.add(flow)
        return flow

    def open_one_way(self, on_sent: Callable[[float], None] = lambda now: None) -> OneWayFlow:
        return OneWayFlow(
            Link(self._context, self.route, FixedRate()), self.scheduler, self.own_rate, on_sent
        )

    def close(self, flow: Flow, now: float) -> None:
        if isinstance(flow, FeedbackFlow):
            if self._flows.get(flow.prefix.transfer) is not flow:
                return
            del self._flows[flow.prefix.transfer]
        self.scheduler.remove(flow)
        flow.close(now)

    def send_end(self, flow: Flow, prefix: Prefix, last_word: bytes, now: float) -> None:
        self.scheduler.send_end(flow.link, prefix, last_word, now)

    def receive(self, batch: Datagrams, now: float) -> list[FeedbackFlow]:
        """Take feedback in, and return the flows that have a new report."""
        heard: dict[FeedbackFlow, None] = {}
        for index in range(len(batch.rows)):
            try:
                if flow := self._hear(batch.rows[index : index + 1], now):
                    heard[flow] = None
            except MalformedError:
                self._context.drop("malformed_feedback")
        return list(heard)

    def transmit(self, now: float) -> list[Datagrams]:
        return self.scheduler.transmit(now)

    def deadline(self) -> float:
        return self.scheduler.deadline()

    def awaits_answer(self, now: float) -> bool:
        asking = [flow for flow in self._flows.values() if now < flow.wanted_until]
        return bool(asking) and all(flow.is_silent(now) for flow in asking)

    def _flow_for(self, answer: Prefix) -> FeedbackFlow | None:
        if answer.is_version_check:
            return next(
                (flow for id_, flow in self._flows.items() if check_id_for(id_) == answer.transfer), None
            )
        flow = self._flows.get(answer.transfer)
        return flow if flow and flow.prefix.version == answer.version else None

    def _tell_tunnel(self, answer: Prefix, datagram: bytes, seal: HopSeal, now: float) -> bool:
        """A node that will not carry a tunnel says so as it would of a transfer."""
        for tunnel, refuse in self.tunnels.items():
            if answer.transfer not in (tunnel, check_id_for(tunnel)):
                continue
            if answer.kind == Kind.REFUSAL:
                reason = parse_refusal(datagram)
                if reason == HopState.OTHER_KEY or seal.keyed == self._context.seal.keyed:
                    refuse(reason, now)
            elif answer.is_version_check:
                refuse(HopState.OLDER_VERSION, now)
            return True
        return False

    def _hear(self, row: Bytes, now: float) -> FeedbackFlow | None:
        context, link, datagram = self._context, self.feedback_link, row.tobytes()
        prefix = parse_prefix(datagram[:PREFIX_SIZE])
        # A node under another key can seal nothing that we would accept, so it refuses without a seal.
        unsealed = prefix.kind == Kind.REFUSAL and not datagram[FLAGS_AT] & KEYED
        seal = Checksum() if unsealed else context.seal
        if len(datagram) <= NONCE.stop + seal.size or not seal.verify(row)[0]:
            raise MalformedError("the seal is broken")
        if prefix.link == link.builder.id and self._tell_tunnel(prefix, datagram[: -seal.size], seal, now):
            return None
        flow = self._flow_for(prefix) if prefix.link == link.builder.id else None
        if flow is None or prefix.kind not in (Kind.FEEDBACK, Kind.REFUSAL):
            context.drop("stale_feedback")
            return None
        if prefix.kind == Kind.REFUSAL:
            reason = parse_refusal(datagram[: -seal.size])
            if reason == HopState.OTHER_KEY:
                # Anyone could have said it, so it counts only while nothing better is heard.
                credible = flow.report is None or flow.is_silent(now)
            else:
                credible = seal.keyed == context.seal.keyed
            if credible:
                flow.refusal = reason
            return None
        if prefix.is_version_check:
            flow.refusal = HopState.OLDER_VERSION
            return flow
        link_report, report = parse_reports(prefix.version, datagram[: -seal.size])
        if report.is_brief and flow.report:
            report = flow.report.updated_by(report)
        if link_report.highest >= link.builder.next_sequence or not flow.hear(link_report, report):
            context.drop("stale_feedback")
            return None
        context.counters.feedback_received += 1
        link.hear(link_report, len(datagram), now)
        return flow
