"""The sender of a line with no return channel.

It sends each block once, with the redundancy that the expected loss calls for. To ride out an outage it
sends a group of blocks at a time, packet by packet in turn, so that each loses only a short burst.
"""

import math
from dataclasses import replace
from typing import NamedTuple

from occnet.coding.block import Block
from occnet.coding.code import layout_of
from occnet.coding.orders import source_plan
from occnet.coding.packets import Plan
from occnet.datagrams import Datagrams
from occnet.events import Statistics
from occnet.protocol.diagnosis import OLDER_RECEIVER
from occnet.protocol.node import MAX_BATCH, NEVER, Context
from occnet.protocol.outbound.next_hop import NextHop
from occnet.protocol.outbound.one_way_flow import burst_of, packets_per_second
from occnet.protocol.sender.base import Request, SealedBlock, Sender, TransferSpec
from occnet.wire.data import MAX_DEPTH, BlockHeader, packet_size
from occnet.wire.envelope import OVERHEAD
from occnet.wire.versions import FIRST_VERSION

# A block takes a burst of this share of its aperture at little cost.
_BURST_PER_APERTURE = 0.4

# Relays and the receiver hold two groups at the changeover, which must fit their default memory.
_MAX_GROUP_BYTES = 40 << 20

# Blocks are what a later attempt can fill in, so a file gets several. Each costs a tail, so not too many.
_BLOCKS_WANTED = 8
_SMALLEST_BLOCK = 1024

# How long a pipe's blocks wait for others to be interleaved with.
_GROUPING_TIME = 0.25

# Seconds of packets that are coded at a time.
_CODING_AHEAD = 0.05


class _Planned(NamedTuple):
    header: BlockHeader
    block: Block
    plan: Plan


class OneWaySender(Sender):
    def __init__(self, context: Context, spec: TransferSpec, rounds: int, now: float) -> None:
        super().__init__(context, spec, True, now)
        self._rounds = rounds
        self._next_hop = NextHop(context, context.routes[0], self._assumptions.rate, None)
        self._flow = self._next_hop.open_one_way()
        self._flow.follow(self._assumptions.rate or 0.0)
        self._packet_size = packet_size(layout_of(spec.code), spec.symbol_size, context.seal.size)
        self._batch = min(
            MAX_BATCH, 1 + int(packets_per_second(self._assumptions, self._packet_size) * _CODING_AHEAD)
        )
        self._depth, k = self._interleaving()
        self._request: Request | None = Request(0, k)
        self._read: list[tuple[Request, SealedBlock]] = []
        self._group_due = NEVER
        self._group: list[_Planned] = []
        self._step = self._steps = 0
        self._content = (0, 0)  # where the group starts and ends, counting every round
        self._last: SealedBlock | None = None
        self._has_read = True
        self._tell_older_receivers(now)

    def request(self) -> Request | None:
        return self._request if len(self._read) < max(2, self._depth) and not self.outcome else None

    def supply(self, request: Request, block: SealedBlock, now: float) -> None:
        self._read.append((request, block))
        if not block.last:
            self._request = request._replace(number=request.number + 1)
        else:
            self._request = (
                Request(0, request.k, round=request.round + 1) if request.round + 1 < self._rounds else None
            )
        if self.spec.stream_size is None:
            self._group_due = min(self._group_due, now + _GROUPING_TIME)

    def receive(self, batch: Datagrams, now: float) -> None:
        self.context.drop("misdirected", len(batch.rows))

    def transmit(self, now: float) -> list[Datagrams]:
        if self.outcome:
            return self._next_hop.transmit(now)
        while self._flow.queued_bytes <= self._batch * self._packet_size and (
            self._group or self._start_group(now)
        ):
            self._code_a_step()
        batches = self._next_hop.transmit(now)
        if self._last and not (self._flow.queued_bytes or self._request or self._read or self._group):
            self._succeed(self._last, 0, (), now)
        if now >= self._next_progress:
            start, stop = self._content
            self._report_progress(
                (start + (stop - start) * self._step // max(1, self._steps)) // self._rounds, (), now
            )
        return batches

    def deadline(self) -> float:
        return min(self._next_hop.deadline(), NEVER if self.outcome else self._next_progress)

    def statistics(self) -> Statistics:
        blocks = [block.symbols for _, block in self._read] + [
            each.block.basis.band.symbols for each in self._group
        ]
        return replace(
            self.context.statistics("sender"),
            rate_bps=self._flow.link.pacer.rate,
            transfers_open=int(not self.outcome),
            buffer_bytes=self._flow.queued_bytes + sum(symbols.size for symbols in blocks),
        )

    def _send_last_word(self, last_word: bytes, now: float) -> None:
        self._next_hop.close(self._flow, now)
        self._next_hop.send_end(self._flow, self._prefix, last_word, now)

    def _tell_older_receivers(self, now: float) -> None:
        if self.spec.version > FIRST_VERSION:
            check = self._prefix.version_check()
            self._next_hop.send_end(
                self._flow, check, self._sealed_reason(check.transfer, OLDER_RECEIVER), now
            )

    def _interleaving(self) -> tuple[int, int]:
        """How many blocks make a group, and their k."""
        spec = self.spec
        code, size, symbol_size = spec.code, spec.stream_size, spec.symbol_size
        outage = self._assumptions.outage * packets_per_second(self._assumptions, self._packet_size)
        depth = max(1, min(MAX_DEPTH, math.ceil(outage / (_BURST_PER_APERTURE * code.aperture))))
        if spec.fixed_k:
            held = Block.size_at_relay(layout_of(code), symbol_size)
            return max(1, min(depth, _MAX_GROUP_BYTES // held)), code.k
        k = min(code.k, _MAX_GROUP_BYTES // depth // symbol_size)
        if size is None:
            return depth, k
        k = min(k, max(_SMALLEST_BLOCK, size // symbol_size // _BLOCKS_WANTED))
        # Equal blocks in full groups: a short group would have nothing to hide behind.
        blocks = depth * math.ceil(size / (depth * (k * symbol_size - OVERHEAD)))
        return depth, max(code.aperture, math.ceil((math.ceil(size / blocks) + OVERHEAD) / symbol_size))

    def _start_group(self, now: float) -> bool:
        ends_round = next((i + 1 for i, (_, block) in enumerate(self._read) if block.last), None)
        if not self._read or not (ends_round or len(self._read) >= self._depth or now >= self._group_due):
            return False
        count = min(self._depth, ends_round or len(self._read))
        members, self._read = self._read[:count], self._read[count:]
        self._group_due = self._group_due if self._read else NEVER
        symbols = sum(len(sealed.symbols) for _, sealed in members)
        for request, sealed in members:
            block = self._block_of(sealed)
            depth = min(count, round(symbols / block.layout.k))
            header = BlockHeader(request.number, block.layout, self._assumptions, depth, request.round)
            burst = burst_of(header, self._packet_size)
            self._group.append(
                _Planned(
                    header, block, source_plan(block, self._assumptions.loss or 0.0, burst, self.context.rng)
                )
            )
        request, sealed = members[-1]
        if sealed.last:
            self._last = sealed._replace(symbols=sealed.symbols[:0].copy())
        earlier_rounds = request.round * self._last.content_end if self._last else 0
        self._content = self._content[1], earlier_rounds + sealed.content_end
        self._step = 0
        self._steps = math.ceil(sum(len(each.plan) for each in self._group) / max(self._batch, 8 * count))
        return True

    def _code_a_step(self) -> None:
        parts = []
        for header, block, plan in self._group:
            start, stop = (len(plan) * step // self._steps for step in (self._step, self._step + 1))
            parts.append(self._flow.link.builder.make(self._prefix, header, block, plan[start:stop]))
        self._flow.enqueue(parts)
        self._step += 1
        if self._step == self._steps:
            self._group = []
