"""The sender of a line with no return channel.

It sends each block once, with the repairs that the expected loss calls for, and each generation's parity
after its last block. Where it interleaves instead, it sends a group of blocks at a time, packet by packet in
turn, so that an outage takes only a short burst from each. `protection` chooses between the two.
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
from occnet.protocol.sender.base import Request, SealedBlock, Sender, TransferSpec
from occnet.protocol.sender.generations import Generations
from occnet.protocol.sender.protection import block_size_for, choose_protection
from occnet.protocol.timing import burst_of, packets_per_second
from occnet.wire.data import BlockHeader, packet_size
from occnet.wire.generation import Membership
from occnet.wire.versions import FIRST_VERSION

# How long a pipe's blocks wait for others to be interleaved with.
_GROUPING_TIME = 0.25

# Seconds of packets that are coded at a time.
_CODING_AHEAD = 0.05


# A folder's first block is short, to learn how well it compresses before the others are sized.
_FIRST_BLOCK_OF_FILES = 128


class _Ready(NamedTuple):
    """A block that has been read, or a parity block, waiting for its turn."""

    number: int
    round: int
    sealed: SealedBlock
    membership: Membership | None = None


class _Planned(NamedTuple):
    """A block of the group that is being sent."""

    header: BlockHeader
    block: Block
    plan: Plan


class OneWaySender(Sender):
    """Reads a little ahead, codes a little ahead, and is done when the last packet has left."""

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
        self._protection = choose_protection(spec, packets_per_second(self._assumptions, self._packet_size))
        self._depth = self._protection.depth
        self._generations: Generations | None = None
        if self._protection.parity is not None:
            self._generations = Generations(spec, self._protection)
            self._prefix = self._prefix._replace(outer=True)
            if spec.parity is not None and not self._assumptions.loss:
                # On a link that is said to lose nothing, the parity that was asked for is all the redundancy.
                self._assumptions = self._assumptions._replace(loss=None)
        self._symbols_read = 0  # in this round
        self._request: Request | None = self._first_request(0)
        self._read: list[_Ready] = []
        self._group_due = NEVER
        self._group: list[_Planned] = []
        self._step = self._steps = 0
        self._step_due, self._step_time = now, 0.0
        self._content = (0, 0)  # where the group starts and ends, counting every round
        self._last: SealedBlock | None = None
        self._has_read = True
        self._tell_older_receivers(now)

    def request(self) -> Request | None:
        return self._request if len(self._read) < max(2, self._depth) and not self.outcome else None

    def supply(self, request: Request, block: SealedBlock, now: float) -> None:
        self._symbols_read += len(block.symbols)
        left = self._symbols_left(block)
        if self._generations:
            for number, membership, symbols in self._generations.add(request, block, left, now):
                self._read.append(_Ready(number, request.round, block._replace(symbols=symbols), membership))
        else:
            self._read.append(_Ready(request.number, request.round, block))
        if not block.last:
            k = block_size_for(self.spec, self._protection, self._symbols_read + left)
            self._request = request._replace(number=request.number + 1, k=k)
        else:
            self._request = (
                self._first_request(request.round + 1) if request.round + 1 < self._rounds else None
            )
        if self.spec.stream_size is None:
            self._group_due = min(self._group_due, now + _GROUPING_TIME)

    def receive(self, batch: Datagrams, now: float) -> None:
        self.context.drop("misdirected", len(batch.rows))

    def transmit(self, now: float) -> list[Datagrams]:
        if self.outcome:
            return self._next_hop.transmit(now)
        while self._may_code(now) and (self._group or self._start_group(now)):
            self._code_a_step()
            self._step_due = now + self._step_time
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
        if self.outcome:
            return self._next_hop.deadline()
        step_due = self._step_due if self._step_time and self._may_code(NEVER) else NEVER
        return min(self._next_hop.deadline(), self._next_progress, step_due)

    def statistics(self) -> Statistics:
        blocks = [each.sealed.symbols for each in self._read] + [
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

    def _first_request(self, round_: int) -> Request:
        spec, self._symbols_read = self.spec, 0
        k = block_size_for(
            spec, self._protection, (spec.expected_size or spec.stream_size or 0) / spec.symbol_size
        )
        if self._generations and spec.files > 1 and not spec.fixed_k:
            k = min(k, _FIRST_BLOCK_OF_FILES)
        return Request(0, k, round=round_, rate=self._assumptions.rate or 0.0)

    def _symbols_left(self, latest: SealedBlock) -> float:
        """If the rest compresses as well as what has been read."""
        spec = self.spec
        if spec.stream_size is None or latest.last:
            return 0.0
        read = spec.manifest_size + latest.content_end
        return max(0, spec.stream_size - read) * min(
            self._symbols_read / max(1, read), 1.01 / spec.symbol_size
        )

    def _may_code(self, now: float) -> bool:
        return now >= self._step_due and self._flow.queued_bytes <= self._batch * self._packet_size

    def _start_group(self, now: float) -> bool:
        ends_round = next((i + 1 for i, each in enumerate(self._read) if each.sealed.last), None)
        if not self._read or not (ends_round or len(self._read) >= self._depth or now >= self._group_due):
            return False
        count = min(self._depth, ends_round or len(self._read))
        members, self._read = self._read[:count], self._read[count:]
        self._group_due = self._group_due if self._read else NEVER
        symbols = sum(len(each.sealed.symbols) for each in members)
        stretch = self._stretch_of(members)
        for number, round_, sealed, membership in members:
            block, lean = self._block_of(sealed), membership is not None
            depth = self._depth if stretch > 1 else min(count, round(symbols / block.layout.k))
            header = BlockHeader(number, block.layout, self._assumptions, depth, round_, membership)
            loss = self._assumptions.loss if lean else self._assumptions.loss or 0.0
            burst = 0 if lean else burst_of(header, self._packet_size)
            self._group.append(
                _Planned(header, block, source_plan(block, loss, burst, self.context.rng, lean))
            )
        if sealed.last:
            self._last = sealed._replace(symbols=sealed.symbols[:0].copy())
        earlier_rounds = round_ * self._last.content_end if self._last else 0
        self._content = self._content[1], earlier_rounds + sealed.content_end
        self._step = 0
        packets = sum(len(each.plan) for each in self._group)
        self._steps = math.ceil(packets / max(self._batch * (stretch == 1), 8 * count))
        seconds = packets / packets_per_second(self._assumptions, self._packet_size)
        self._step_time = 0.0 if stretch == 1 else stretch * seconds / self._steps
        return True

    def _stretch_of(self, members: list[_Ready]) -> float:
        """How many times longer than it needs a group is to take.

        Nobody knows beforehand how many blocks a compressed file makes, so its last group may be short of
        blocks to hide behind. It is then sent as slowly as if it had them.
        """
        if len(members) == self._depth or self.spec.stream_size is None or self.spec.version == FIRST_VERSION:
            return 1
        sizes = [len(each.sealed.symbols) for each in members]
        return self._depth * max(sizes) / sum(sizes)

    def _code_a_step(self) -> None:
        parts = []
        for header, block, plan in self._group:
            start, stop = (len(plan) * step // self._steps for step in (self._step, self._step + 1))
            parts.append(self._flow.link.builder.make(self._prefix, header, block, plan[start:stop]))
        self._flow.enqueue(parts)
        self._step += 1
        if self._step == self._steps:
            self._group, self._step_time = [], 0.0
