"""Cuts a one-way sender's blocks into generations, and makes the parity of each."""

import math

from occnet.coding.outer.parity import ParityEncoder
from occnet.coding.outer.sizing import parity_count
from occnet.datagrams import Bytes
from occnet.protocol.mesh.shares import Shares
from occnet.protocol.node import NEVER
from occnet.protocol.sender.base import Request, SealedBlock, TransferSpec
from occnet.protocol.sender.protection import PIPE_GENERATION_SECONDS, Protection
from occnet.wire.generation import MAX_GENERATION_BLOCKS, BlockMark, Membership, parity_seed

Member = tuple[int, Membership, Bytes]  # a block's number, its place and its symbols

# So much parity can stand in for a whole path. A relay that has paths deals whole blocks, so the parity comes
# in several, of a number that two or three paths share evenly.
_PARITY_FOR_PATHS = 0.5
_SETS_FOR_RELAYS = 6
_SMALLEST_SET = 32


class Generations:
    """Give it each round's blocks in order. The same blocks are cut in the same places in every round.

    A generation's parity may be several independent blocks, or *sets*. With `shares`, there is one for each
    path, of the size that brings the path up to its share. The loss of a path then costs that share and no
    more.
    """

    def __init__(self, spec: TransferSpec, protection: Protection, shares: Shares | None = None) -> None:
        self._spec = spec
        self._protection = protection
        self._shares = shares
        self._sets = _SETS_FOR_RELAYS if (protection.parity or 0.0) >= _PARITY_FOR_PATHS else 1
        self._encoders: list[ParityEncoder] = []
        self._blocks = self._symbols = 0
        self._target = self._previous = 0  # symbols: in this generation, and in the one before it
        self._due = NEVER
        self._given_before = list(shares.given) if shares else []  # to each path, in earlier generations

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
        counts = self._divide(self._parity_for(self._symbols)) if ends else [0] * len(self._encoders)
        BlockMark(k, sum(counts), request.number).write(block.symbols)
        for parity_set, (encoder, count) in enumerate(zip(self._encoders, counts, strict=True), 1):
            encoder.add(block.symbols)
            if count:
                membership = Membership(self._blocks, self._symbols, parity_set)
                members.append((request.number + 1, membership, encoder.finish(count)))
        if ends:
            if self._shares:
                given = map(sum, zip(self._shares.given, counts, strict=True))
                self._given_before = [0] * len(counts) if block.last else list(given)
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
        symbols = k if is_last else most
        total = self._parity_for(symbols)
        if self._shares:
            # A path may also have to make up for a block that has taken another beyond its share.
            block = k if is_last else self._protection.k
            sizes = [
                min(total + block, math.ceil(weight * (symbols + total)) + block + parity_count(symbols, 0))
                for weight in self._shares.weights
            ]
        else:
            sizes = [min(total, max(_SETS_FOR_RELAYS * _SMALLEST_SET, -(-total // self._sets)))] * self._sets
        self._encoders = [
            ParityEncoder(
                parity_seed(spec.transfer, request.number, request.round, each), size, spec.symbol_size
            )
            for each, size in enumerate(sizes, 1)
        ]

    def _parity_for(self, symbols: int) -> int:
        """A file's last generation may come out short, and must outlast the same burst as the others."""
        return self._protection.parity_for(max(symbols, self._previous))

    def _divide(self, parity: int) -> list[int]:
        if self._shares:
            counts = self._among_paths(self._shares, parity)
        else:
            sets = max(1, min(self._sets, parity // _SMALLEST_SET))
            if self._blocks == 1 and sets < self._sets:
                sets = 1  # a relay then gives the data to one path, and all of the parity to another
            counts = [math.ceil(parity / sets)] * sets + [0] * (self._sets - sets)
        return [
            min(count, len(encoder.checks)) for count, encoder in zip(counts, self._encoders, strict=True)
        ]

    def _among_paths(self, shares: Shares, parity: int) -> list[int]:
        """A short generation cannot be cut to the paths' shares, so it may need more than `parity`."""
        data = [now - before for now, before in zip(shares.given, self._given_before, strict=True)]
        spared = [
            path for path in range(len(data)) if shares.can_spare([path], self._protection.parity or 0.0)
        ]
        needed = self._symbols + parity_count(self._symbols, 0)
        while True:
            counts = shares.level(parity)
            left = [sum(data) + sum(counts) - data[path] - counts[path] for path in spared if data[path]]
            if (shortfall := needed - min(left, default=needed)) <= 0:
                return counts
            parity += shortfall
