"""Turns one transfer's jobs into decoded blocks. It blocks, so it is called from threads.

Without the outer code a job is a whole block. With it, a whole block is passed on at once too, but every
block is also kept until its generation is whole, since mending one block takes all the others. Each arrival
may be the one that lets the parity mend the rest.
"""

import threading
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from occnet.coding.outer.generation import GenerationDecoder
from occnet.coding.solver import Solver
from occnet.daemon.receive.spill import SpillingBlocks
from occnet.datagrams import Bytes
from occnet.errors import MalformedError, TransferError
from occnet.files.trouble import trouble
from occnet.protocol.receiver.margin import DecodingProgress, Margin, worse
from occnet.ranges import RangeSet
from occnet.wire.data import BlockHeader
from occnet.wire.generation import BlockMark, Membership, parity_seed

# Generations that have failed are kept for a further round, the earliest first, since it reaches them first.
# The newest two are those that are still arriving.
_MAX_GENERATIONS = 16
_ARRIVING = 2
_MAX_STRETCHES = 1 << 16

# A solve takes memory that is charged to nobody, so a receiver runs one at a time.
_SOLVING = threading.Lock()


@dataclass
class _Generation:
    """One that is not yet whole."""

    blocks: SpillingBlocks
    decoder: GenerationDecoder
    stated_loss: float
    parity: int = 0  # as sent in one round; 0 until a header or a mark has said
    sets: dict[int, int] = field(default_factory=dict)  # the size of each parity block that has been heard of

    def margin(self) -> Margin:
        decoder = self.decoder
        lost = max(0, self.parity - decoder.parity_received)
        return Margin(
            decoder.missing, self.parity, decoder.extent, lost, decoder.short_share, self.stated_loss
        )


class BlockDecoder:
    """`folder` is where blocks go that do not fit in memory; None is the system's place for such files."""

    def __init__(self, transfer: int, folder: Path | None) -> None:
        self._transfer = transfer
        self._folder = folder
        self._open: dict[int, _Generation] = {}  # by first block, the latest heard of last
        self._decoded = RangeSet()  # block numbers
        self._recovered = 0
        self._margin: Margin | None = None
        self._abandoned: Margin | None = None

    def decode(self, header: BlockHeader, part: Solver, room: int) -> Iterator[tuple[int, Bytes]]:
        """Each block that this part completes, by number. Afterwards at most `room` bytes stay in memory."""
        assert header.membership, "only the outer code's blocks come here"
        first = header.block - header.membership.blocks_before
        try:
            if first in self._open or self._decoded.reach(first) < header.block + (not header.is_parity):
                yield from self._add(first, header, header.membership, part)
            self._keep_within(room)
        except MalformedError as error:
            raise TransferError(f"the transfer was altered on the way: {error}") from None
        except OSError as error:
            raise trouble("write", "the blocks that do not fit in --memory", error) from None

    def progress(self) -> DecodingProgress:
        shortfall = self._abandoned
        for generation in self._open.values():
            if generation.parity:
                shortfall = worse(shortfall, generation.margin())
        recovered, self._recovered = self._recovered, 0
        return DecodingProgress(self._held_bytes(), recovered, self._margin, shortfall)

    def close(self) -> None:
        while self._open:
            self._open.popitem()[1].blocks.close()

    def _add(
        self, first: int, header: BlockHeader, place: Membership, part: Solver
    ) -> Iterator[tuple[int, Bytes]]:
        generation = self._generation(first, header)
        decoder, symbols = generation.decoder, None
        if place.parity_set:
            decoder.end_at(place.symbols_before)
            decoder.add_parity(parity_seed(self._transfer, first, header.round, place.parity_set), part)
            generation.sets[place.parity_set] = header.layout.k
            generation.parity = max(generation.parity, sum(generation.sets.values()))
        elif (symbols := decoder.add_data(place.symbols_before, part)) is not None:
            parity = BlockMark.read(symbols).parity
            if parity:
                decoder.end_at(place.symbols_before + len(symbols))
                generation.parity = parity
        with _SOLVING:
            mended = iter(()) if decoder.is_whole else decoder.solve()
        if mended is not None:
            # Before any block is passed on, since the next may be the one that ends the transfer.
            self._margin = worse(self._margin, generation.margin())
            self._recovered += decoder.missing
            del self._open[first]
        try:
            if symbols is not None:
                yield from self._unless_decoded(header.block, symbols)
            for _, stretch in mended or ():
                yield from self._split(stretch)
        finally:
            if mended is not None:
                generation.blocks.close()

    def _generation(self, first: int, header: BlockHeader) -> _Generation:
        if not (generation := self._open.pop(first, None)):
            if len(self._open) >= _MAX_GENERATIONS:
                given_up = self._open.pop(max(list(self._open)[: 1 - _ARRIVING]))
                self._abandoned = worse(self._abandoned, given_up.margin() if given_up.parity else None)
                given_up.blocks.close()
            blocks = SpillingBlocks(self._folder)
            generation = _Generation(blocks, GenerationDecoder(blocks), header.assumptions.loss or 0.0)
        self._open[first] = generation
        return generation

    def _split(self, stretch: Bytes) -> Iterator[tuple[int, Bytes]]:
        while len(stretch):
            mark = BlockMark.read(stretch)
            if not 0 < mark.k <= len(stretch):
                raise MalformedError("a mended block has an impossible length")
            yield from self._unless_decoded(mark.number, stretch[: mark.k])
            stretch = stretch[mark.k :]

    def _unless_decoded(self, number: int, symbols: Bytes) -> Iterator[tuple[int, Bytes]]:
        if self._decoded.reach(number) == number:
            if len(self._decoded) < _MAX_STRETCHES:
                self._decoded.add(number, number + 1)
            yield number, symbols

    def _held_bytes(self) -> int:
        return sum(generation.blocks.held_bytes for generation in self._open.values())

    def _keep_within(self, room: int) -> None:
        for generation in self._open.values():
            generation.blocks.spill(self._held_bytes() - room)
