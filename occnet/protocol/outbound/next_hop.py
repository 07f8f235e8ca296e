"""The way to one next hop that answers: flows take turns on one link, under one rate control."""

from collections import deque

from occnet.datagrams import Datagrams
from occnet.errors import MalformedError
from occnet.protocol.congestion.delay import DelayController
from occnet.protocol.congestion.measurements import Path, Totals
from occnet.protocol.node import MAX_BATCH, NEVER, Context
from occnet.protocol.outbound.builder import Link
from occnet.protocol.outbound.pacer import Pacer
from occnet.protocol.outbound.repair import Flow, Outgoing
from occnet.wire.feedback import HopReport, HopState, parse_feedback, parse_refusal
from occnet.wire.header import FLAGS_AT, KEYED, NONCE, PREFIX_SIZE, Kind, Prefix, parse_prefix
from occnet.wire.hop_seal import Checksum

_SILENT_AFTER = 2.0

# Early repairs pay only where there is loss to repair and a round trip to save.
_EARLY_REPAIR_RTT = 0.015
_EARLY_REPAIR_LOSS = 0.003
_LOSS_UNTIL_MEASURED = 0.2
_PACKETS_TO_MEASURE = 64

# After this long without a flow, what was learnt about the link is no longer trusted.
_FORGET_AFTER = 10.0

_USUAL_FRAME = 1514


class NextHop:
    def __init__(self, context: Context, ceiling: float | None, expected_loss: float | None) -> None:
        self._context = context
        self._own_ceiling = ceiling
        self._expected_loss = expected_loss
        self._link = Link(context)
        self._flows: dict[int, Flow] = {}
        self._turns: deque[Flow] = deque()
        self._at_start: dict[int, Totals] = {}
        self._ends: list[Datagrams] = []
        self._emptied = -NEVER
        self._frame = _USUAL_FRAME
        self._unfragmented = 0
        self._waiting = False  # whether the last transmit left packets behind
        self._start_afresh()

    @property
    def rate(self) -> float:
        return self._pacer.rate if self._flows else 0.0

    @property
    def rtt(self) -> float:
        return self._path.rtt

    @property
    def loss(self) -> float:
        return self._path.loss_since(Totals())

    def open(self, prefix: Prefix, now: float) -> Flow:
        if not self._flows and now - self._emptied > _FORGET_AFTER:
            self._start_afresh()
        flow = self._flows[prefix.transfer] = Flow(prefix, now)
        self._turns.append(flow)
        self._at_start[prefix.transfer] = self._path.totals(now)
        return flow

    def close(self, flow: Flow, now: float) -> None:
        if self._flows.get(flow.prefix.transfer) is flow:
            del self._flows[flow.prefix.transfer], self._at_start[flow.prefix.transfer]
            self._turns.remove(flow)
            self._emptied = now
        flow.blocks.clear()

    def send_end(self, prefix: Prefix, last_word: bytes, now: float) -> None:
        ends = self._link.end(prefix, last_word)
        self._path.note_sent(len(ends), ends[0].rows.size + self._context.route.frame_overhead, now)
        self._ends += ends

    def receive(self, batch: Datagrams, now: float) -> list[Flow]:
        """Take feedback in, and return the flows that have a new report."""
        heard = []
        for index in range(len(batch.rows)):
            try:
                flow = self._hear(Datagrams(batch.rows[index : index + 1]), now)
            except MalformedError:
                self._context.drop("malformed_feedback")
            else:
                heard += [flow] if flow and flow not in heard else []
        return heard

    def transmit(self, now: float, allowance: int) -> list[Datagrams]:
        batches, self._ends = self._ends, []
        if not self._flows:
            self._waiting = False
            return batches
        self._control.limit_to(self._ceiling())
        self._pacer.rate = self._control.pace(now)
        scheduled = self._context.route.scheduled
        self._waiting = False
        for flow in list(self._turns):
            served = False
            while outgoing := self._next_block(flow):
                self._frame = self._link.frame_size(outgoing.block)
                count = allowance
                if not scheduled:
                    count = min(count, self._pacer.budget(now, self._frame), self._window())
                if count <= 0:
                    self._waiting = True
                    break
                batches.append(self._send(flow, outgoing, count, now))
                allowance -= len(batches[-1].rows)
                served = True
            if served:
                self._turns.remove(flow)
                self._turns.append(flow)
            if self._waiting:
                break
        self._path.note_demand(self._waiting and self._window() > 0, now)
        if not self._waiting or self._window() <= 0:
            self._pacer.rest()
        return batches + self._probes(now)

    def deadline(self) -> float:
        if self._ends:
            return -NEVER
        deadline = min(map(self._probe_due, self._flows.values()), default=NEVER)
        if self._waiting and self._window() > 0 and not self._context.route.scheduled:
            deadline = min(deadline, self._pacer.ready_at(MAX_BATCH * self._frame))
        return deadline

    def awaits_answer(self, now: float) -> bool:
        asking = [flow for flow in self._flows.values() if now < flow.wanted_until]
        return bool(asking) and all(self.is_silent(flow, now) for flow in asking)

    def is_silent(self, flow: Flow, now: float) -> bool:
        return flow.asked_since is not None and now - flow.asked_since > _SILENT_AFTER + 2 * self._path.rtt

    def report(self, flow: Flow, now: float) -> HopReport:
        """This link, as it has been since the flow began."""
        start, totals = self._at_start.get(flow.prefix.transfer, Totals()), self._path.totals(now)
        elapsed, busy = totals.time - start.time, totals.busy - start.busy
        bits = 8 * (totals.size - start.size)
        state = flow.refusal or (HopState.SILENT if self.is_silent(flow, now) else HopState.ANSWERING)
        return HopReport(
            state,
            busy=min(1.0, busy / elapsed) if elapsed > 0 else 0.0,
            loss=self._path.loss_since(start),
            capacity=bits / busy if busy > 0.5 * elapsed > 0.25 else self._pacer.rate,
            rate=bits / elapsed if elapsed > 0 else 0.0,
            max_payload=self._max_payload(),
            rtt=self._path.rtt,
        )

    def _max_payload(self) -> int:
        """The interface's figure is exact. Fragments come in steps of 8, but show a narrow router too."""
        local = min(0xFFFF, self._context.route.max_payload or 0xFFFF)
        return self._unfragmented if 0 < self._unfragmented <= local - 8 else local

    def _start_afresh(self) -> None:
        self._path = Path(self._link.next_sequence)
        self._control = DelayController(self._path)
        self._pacer = Pacer(self._control.rate)

    def _ceiling(self) -> float | None:
        inherited = [flow.ceiling for flow in self._flows.values() if flow.blocks]
        if self._own_ceiling or not inherited:
            return self._own_ceiling or self._control.ceiling
        return None if None in inherited else sum(filter(None, inherited))

    def _window(self) -> int:
        return int(self._control.window() - self._path.in_flight) // self._frame

    def _next_block(self, flow: Flow) -> Outgoing | None:
        if outgoing := flow.next_block():
            return outgoing
        loss = self.loss
        if self._path.tallied < _PACKETS_TO_MEASURE:
            declared = next((out.header.assumptions.loss for out in flow.blocks.values()), None)
            loss = next(p for p in (self._expected_loss, declared, _LOSS_UNTIL_MEASURED) if p is not None)
        if loss >= _EARLY_REPAIR_LOSS and not 0 < self._path.least_rtt < _EARLY_REPAIR_RTT:
            flow.plan_early_repairs(loss, self._link.next_sequence)
            return flow.next_block()
        return None

    def _send(self, flow: Flow, outgoing: Outgoing, most: int, now: float) -> Datagrams:
        plan = flow.take(outgoing, most, self._link.next_sequence, self.loss, self._context.rng, now)
        batch = self._link.stamp(self._link.make(outgoing.prefix, outgoing.header, outgoing.block, plan))
        self._path.note_sent(len(plan), self._frame, now)
        self._pacer.spend(0 if self._context.route.scheduled else len(plan) * self._frame)
        return batch

    def _probe_due(self, flow: Flow) -> float:
        return flow.probe_due(8 * self._frame / self._pacer.rate, self._path.rtt)

    def _probes(self, now: float) -> list[Datagrams]:
        probes = []
        for flow in self._flows.values():
            if now >= self._probe_due(flow):
                flow.probed(now)
                # While data is flowing and waiting, a probe would only take its place.
                flowing = self._waiting and self._window() > 0 and flow.next_block()
                if not flowing or self.is_silent(flow, now):
                    probes.append(self._link.probe(flow.prefix))
                    self._path.note_sent(1, probes[-1].rows.size + self._context.route.frame_overhead, now)
        return probes

    def _hear(self, one: Datagrams, now: float) -> Flow | None:
        context, datagram = self._context, one.rows.tobytes()
        prefix = parse_prefix(datagram[:PREFIX_SIZE])
        # A node under another key can seal nothing that we would accept, so it refuses without a seal.
        unsealed = prefix.kind == Kind.REFUSAL and not datagram[FLAGS_AT] & KEYED
        seal = Checksum() if unsealed else context.seal
        if len(datagram) <= NONCE.stop + seal.size or not seal.verify(one.rows)[0]:
            raise MalformedError("the seal is broken")
        flow = self._flows.get(prefix.transfer) if prefix.link == self._link.id else None
        if flow is None or prefix.kind < Kind.FEEDBACK:
            context.drop("stale_feedback")
            return None
        if prefix.kind == Kind.REFUSAL:
            reason = parse_refusal(datagram[: -seal.size])
            if reason == HopState.OTHER_KEY:
                # Anyone could have said it, so it counts only while nothing better is heard.
                credible = flow.report is None or self.is_silent(flow, now)
            else:
                credible = seal.keyed == context.seal.keyed
            if credible:
                flow.refusal = reason
            return None
        link_report, report = parse_feedback(datagram[: -seal.size])
        if link_report.highest >= self._link.next_sequence or not flow.hear(link_report, report):
            context.drop("stale_feedback")
            return None
        context.counters.feedback_received += 1
        self._unfragmented = link_report.unfragmented
        if flow.refusal != HopState.BLOCK_TOO_LARGE:
            flow.refusal = None
        if self._path.note_feedback(link_report, now):
            self._control.update(now)
        return flow
