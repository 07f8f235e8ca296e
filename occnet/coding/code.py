"""A code's parameters, and how they cut a block into chunks.

Chunk c starts at symbol c * stride and is `aperture` symbols long. In the random order a chunk that
passes the block's end goes on at its start (end-around). The sweep order has no use for that part, and
leaves it zero.
"""

import math
from dataclasses import dataclass
from numbers import Integral
from typing import Literal, NamedTuple, Self

from occnet.errors import UsageError
from occnet.limits import MAX_APERTURE, MAX_BLOCK_SYMBOLS

Order = Literal["sweep", "random"]

# k, aperture and aperture / stride. The sweep gains from overlap; the random order pays for each chunk.
_DEFAULTS = {"sweep": (4096, 128, 8), "random": (1024, 256, 2)}


class Layout(NamedTuple):
    """The chunks of one block. Unlike a Code it takes any k, since a transfer's last block is short."""

    k: int
    aperture: int
    stride: int
    order: Order

    @property
    def span(self) -> int:
        """The symbols in a chunk."""
        return min(self.aperture, self.k)

    @property
    def chunks(self) -> int:
        return 1 if self.k < self.aperture else -(-self.k // self.stride)

    @property
    def wrapped(self) -> int:
        """How far the last chunk reaches around the block's end."""
        return (self.chunks - 1) * self.stride + self.span - self.k if self.order == "random" else 0

    @property
    def vector_size(self) -> int:
        return (self.aperture + 7) // 8


@dataclass(frozen=True, kw_only=True)
class Code:
    """Blocks of `k` symbols, in `chunks` chunks of `aperture` symbols each.

    One chunk makes a dense code, and `aperture * chunks == k` a chunked code without overlap.
    """

    k: int
    aperture: int
    chunks: int
    order: Order = "sweep"

    def __post_init__(self) -> None:
        _check_ranges(self.order, self.k, self.aperture, self.chunks)
        if self.aperture > self.k:
            raise UsageError(f"the aperture ({self.aperture}) cannot exceed k ({self.k})")
        _check_division(self.k, self.chunks)
        if self.aperture < self.stride:
            raise UsageError(
                f"{self.chunks} chunks of aperture {self.aperture} cannot cover k = {self.k} symbols"
            )
        if self.aperture % self.stride:
            raise UsageError(
                f"the aperture ({self.aperture}) must be a multiple of the stride, k / chunks = {self.stride}"
            )

    @classmethod
    def choose(
        cls,
        order: Order = "sweep",
        k: int | None = None,
        aperture: int | None = None,
        chunks: int | None = None,
    ) -> Self:
        """Fill in whatever is not given, as near to the order's defaults as the rest allows."""
        _check_ranges(order, k, aperture, chunks)
        usual_k, usual_aperture, overlap = _DEFAULTS[order]
        if k is None:
            width = aperture or usual_aperture
            stride = width // math.gcd(width, min(overlap, chunks or overlap))
            if chunks:
                k = chunks * _nearest_stride(stride, aperture, chunks)
            else:
                k = max(width, usual_k // stride * stride)
        if aperture is None and chunks:
            _check_division(k, chunks)
            stride = k // chunks
            aperture = stride * min(chunks, max(1, usual_aperture // stride))
        if aperture is None:
            stride = _largest_divisor(k, usual_aperture // overlap)
            aperture = min(k, usual_aperture // stride * stride)
        if chunks is None:
            stride = _largest_divisor(math.gcd(k, aperture), aperture // overlap)
            chunks = 1 if aperture == k else k // stride
        return cls(k=k, aperture=aperture, chunks=chunks, order=order)

    @property
    def stride(self) -> int:
        return self.k // self.chunks


def layout_of(code: Code, k: int | None = None) -> Layout:
    return Layout(k or code.k, code.aperture, code.stride, code.order)


def _check_ranges(order: str, k: int | None, aperture: int | None, chunks: int | None) -> None:
    if order not in _DEFAULTS:
        raise UsageError(f"the order must be sweep or random, not {order!r}")
    for name, value, most in (
        ("k", k, MAX_BLOCK_SYMBOLS),
        ("the aperture", aperture, MAX_APERTURE),
        ("the number of chunks", chunks, MAX_BLOCK_SYMBOLS),
    ):
        if value is not None and not isinstance(value, Integral):
            raise UsageError(f"{name} must be a whole number, not {value!r}")
        if value is not None and not 1 <= value <= most:
            raise UsageError(f"{name} must be from 1 to {most}, not {value}")


def _check_division(k: int, chunks: int) -> None:
    if k % chunks:
        raise UsageError(f"the number of chunks ({chunks}) must divide k ({k})")


def _nearest_stride(usual: int, aperture: int | None, chunks: int) -> int:
    """The usual stride, or the largest below it that keeps k within its limit."""
    most = min(usual, MAX_BLOCK_SYMBOLS // chunks)
    stride = _largest_divisor(aperture, most) if aperture else most
    return stride if stride * chunks >= (aperture or 0) else usual


def _largest_divisor(number: int, most: int) -> int:
    return next(divisor for divisor in range(max(1, most), 0, -1) if number % divisor == 0)
