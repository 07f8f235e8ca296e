"""What a one-way sender has for one next hop: groups of blocks, which are coded a little at a time."""

import math
from collections import deque
from typing import NamedTuple

from occnet.coding.block import Block
from occnet.coding.orders import source_plan
from occnet.coding.packets import Plan
from occnet.protocol.link.neighbour import Neighbour
from occnet.protocol.node import MAX_BATCH, NEVER, Context
from occnet.protocol.outbound.one_way_flow import OneWayFlow
from occnet.protocol.timing import burst_of, packets_per_second
from occnet.wire.data import BlockHeader, LinkAssumptions
from occnet.wire.header import Prefix

# Seconds of packets that are coded at a time.
_CODING_AHEAD = 0.05


class Group(NamedTuple):
    """Blocks that go out together, packet by packet in turn. Without interleaving, it is one block."""

    blocks: list[tuple[BlockHeader, Block]]
    content_bytes: int
    stretch: float  # how many times longer than it needs it is to take

    @property
    def size(self) -> int:
        return sum(block.layout.k * block.symbol_size for _, block in self.blocks)


class GroupCoder:
    """Sends the groups in `waiting` at its next hop's rate."""

    def __init__(
        self, context: Context, next_hop: Neighbour, prefix: Prefix, packet_size: int, now: float
    ) -> None:
        self.next_hop = next_hop
        self.flow = OneWayFlow(next_hop)
        self.waiting: deque[Group] = deque()
        self.bits_coded = 0  # in whole frames
        self._context = context
        self._prefix = prefix
        self._rate = self.flow.follow(0.0)
        self._packet_size = packet_size
        self._packet_rate = packets_per_second(LinkAssumptions(self._rate), packet_size)
        self._batch = min(MAX_BATCH, 1 + int(self._packet_rate * _CODING_AHEAD))
        self._group: Group | None = None
        self._plans: list[tuple[BlockHeader, Block, Plan]] = []
        self._step = self._steps = 0
        self._step_due, self._step_time = now, 0.0
        self._content_before = 0

    @property
    def content_sent(self) -> int:
        return self._content_before + (
            self._group.content_bytes * self._step // self._steps if self._group else 0
        )

    @property
    def held_bytes(self) -> int:
        return self.flow.queued_bytes + sum(group.size for group in (self._group, *self.waiting) if group)

    @property
    def has_nothing_to_code(self) -> bool:
        return not (self._group or self.waiting)

    def code(self, now: float) -> None:
        """Keep the flow supplied."""
        while self._may_code(now) and not self.has_nothing_to_code:
            self._code_a_step(self._group or self._begin(self.waiting.popleft()))
            self._step_due = now + self._step_time

    def deadline(self) -> float:
        return self._step_due if not self.has_nothing_to_code and self._may_code(NEVER) else NEVER

    def _may_code(self, now: float) -> bool:
        return now >= self._step_due and self.flow.queued_bytes <= self._batch * self._packet_size

    def _begin(self, group: Group) -> Group:
        self._group, self._plans, self._step = group, [], 0
        for stated, block in group.blocks:
            header, lean = stated.at_rate(self._rate), stated.membership is not None
            loss = header.assumptions.loss if lean else header.assumptions.loss or 0.0
            burst = 0 if lean else burst_of(header, self._packet_size)
            self._plans.append((header, block, source_plan(block, loss, burst, self._context.rng, lean)))
        packets = sum(len(plan) for _, _, plan in self._plans)
        self._steps = math.ceil(packets / max(self._batch * (group.stretch == 1), 8 * len(group.blocks)))
        self._step_time = (
            0.0 if group.stretch == 1 else group.stretch * packets / self._packet_rate / self._steps
        )
        return group

    def _code_a_step(self, group: Group) -> None:
        parts = []
        for header, block, plan in self._plans:
            start, stop = (len(plan) * step // self._steps for step in (self._step, self._step + 1))
            parts.append(self.flow.link.builder.make(self._prefix, header, block, plan[start:stop]))
        self.flow.enqueue(parts)
        self.bits_coded += 8 * sum(
            len(rows) * (rows.shape[1] + self.next_hop.route.frame_overhead) for rows in parts
        )
        self._step += 1
        if self._step == self._steps:
            self._content_before += group.content_bytes
            self._group, self._plans, self._step_time = None, [], 0.0
