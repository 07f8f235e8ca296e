"""Cuts a one-way sender's blocks into generations, and makes the parity of each."""

import math

from occnet.coding.outer.parity import ParityEncoder
from occnet.datagrams import Bytes
from occnet.protocol.node import NEVER
from occnet.protocol.sender.base import Request, SealedBlock, TransferSpec
from occnet.protocol.sender.protection import PIPE_GENERATION_SECONDS, Protection
from occnet.wire.generation import MAX_GENERATION_BLOCKS, BlockMark, Membership, parity_seed

Member = tuple[int, Membership, Bytes]  # a block's number, its place and its symbols


class Generations:
    """Give it each round's blocks in order. The same blocks are cut in the same places in every round.

    `sets` is how many independent parity blocks share a generation's parity.
    """

    def __init__(self, spec: TransferSpec, protection: Protection, sets: int = 1) -> None:
        self._spec = spec
        self._protection = protection
        self._sets = sets
        self._encoders: list[ParityEncoder] = []
        self._blocks = self._symbols = 0
        self._target = self._previous = 0  # symbols: in this generation, and in the one before it
        self._due = NEVER

    def add(self, request: Request, block: SealedBlock, symbols_left: float, now: float) -> list[Member]:
        """The block, and after it the parity if it ends a generation. `symbols_left` is an estimate."""
        k, protection = len(block.symbols), self._protection
        if not self._blocks:
            self._begin(request, k, symbols_left, block.last, now)
        members = [(request.number, Membership(self._blocks, self._symbols), block.symbols)]
        self._blocks += 1
        self._symbols += k
        ends = (
            block.last
            or now >= self._due
            or self._symbols >= self._target
            or self._symbols + protection.k > protection.generation
            or self._blocks == MAX_GENERATION_BLOCKS
        )
        count = self._parity_per_set(self._symbols) if ends else 0
        BlockMark(k, count * self._sets, request.number).write(block.symbols)
        for parity_set, encoder in enumerate(self._encoders, 1):
            encoder.add(block.symbols)
            if ends:
                membership = Membership(self._blocks, self._symbols, parity_set)
                members.append((request.number + 1, membership, encoder.finish(count)))
        if ends:
            self._previous = 0 if block.last or self._spec.stream_size is None else self._symbols
            self._encoders, self._blocks, self._symbols = [], 0, 0
        return members

    def _begin(self, request: Request, k: int, symbols_left: float, is_last: bool, now: float) -> None:
        spec, most = self._spec, self._protection.generation
        self._target = most
        if spec.stream_size is None:
            self._due = now + max(PIPE_GENERATION_SECONDS, 4 * spec.assumptions.outage)
        elif (rest := k + symbols_left) > (usable := max(1, most - self._protection.k)):
            self._target = math.ceil(rest / math.ceil(rest / usable))  # equal parts, so that none is weak
        checks = self._parity_per_set(k if is_last else most)
        self._encoders = [
            ParityEncoder(
                parity_seed(spec.transfer, request.number, request.round, each), checks, spec.symbol_size
            )
            for each in range(1, self._sets + 1)
        ]

    def _parity_per_set(self, symbols: int) -> int:
        """A file's last generation may come out short, and must outlast the same burst as the others."""
        return math.ceil(self._protection.parity_for(max(symbols, self._previous)) / self._sets)
