"""What the driver has stored of a transfer, and the words for what it has not."""

from collections.abc import Collection
from typing import NamedTuple

from occnet.coding.solver import Solver
from occnet.units import format_size
from occnet.wire.end_to_end.piece import Ranges


class StorageProgress(NamedTuple):
    """The driver's report after each block. Sizes count content, and positions count the whole stream."""

    name: str | None = None
    stored_bytes: int = 0
    reused_bytes: int = 0
    total_bytes: int | None = None
    held: Ranges = ()
    complete: bool = False
    from_pipe: bool = False
    unbroken: int = 0  # one-way: the stream has no gap up to here
    gap_bytes: int = 0  # one-way: what is missing between there and the furthest piece
    waiting_bytes: int = 0  # the memory of pieces that wait for a gap to close
    packed_bytes: int = 0  # the pieces' data, as it came
    hole_bytes: int = 0
    withdrawn: tuple[str, ...] = ()  # given only once it is complete

    @property
    def missing_bytes(self) -> int | None:
        return None if self.total_bytes is None else self.total_bytes - self.stored_bytes

    def describe_gap(self) -> str:
        if not self.unbroken:
            return "the start of the stream is missing: it was lost, or sent before this receiver started"
        return f"{format_size(self.gap_bytes)} in the middle of the stream is missing"

    def describe_shortfall(self, unfinished: Collection[Solver], decoded_any: bool) -> str:
        lacking = sum(solver.layout.k - solver.basis.rank for solver in unfinished)
        symbols = (
            f"{lacking} of the {sum(solver.layout.k for solver in unfinished)} symbols in unfinished blocks"
        )
        if self.total_bytes is not None:
            missing = f"{format_size(self.missing_bytes or 0)} of {format_size(self.total_bytes)} is missing"
            return f"{missing}, for want of {symbols}" if lacking else missing
        if self.gap_bytes:
            return self.describe_gap()
        got = f"{format_size(self.stored_bytes)} arrived" if decoded_any else "no block could be decoded"
        return f"{got}, and the rest is missing" + (f", starting with {symbols}" if lacking else "")
