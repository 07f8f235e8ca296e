"""What the two kinds of sender share. A sender asks its driver for blocks, and never reads a file itself."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

from occnet.coding.block import Block
from occnet.coding.code import Code, layout_of
from occnet.datagrams import Bytes
from occnet.errors import TransferError, TryAgainError
from occnet.events import Done, Failed, Hop, Progress, ReceiverStatus
from occnet.protocol.node import PROGRESS_INTERVAL, Context, Node, transfer_name
from occnet.wire.data import LinkAssumptions
from occnet.wire.end_seal import EndSeal
from occnet.wire.end_to_end.piece import Ranges
from occnet.wire.end_to_end.receipt import pack_reason
from occnet.wire.header import NONCE_SIZE, Kind, Prefix
from occnet.wire.versions import LATEST_VERSION


@dataclass(frozen=True, kw_only=True)
class TransferSpec:
    """One attempt to send a stream."""

    transfer: int
    name: str
    stream_size: int | None  # None for a pipe
    manifest_size: int
    symbol_size: int
    code: Code
    fixed_k: bool  # whether blocks have the code's k, or a size to suit the line
    assumptions: LinkAssumptions
    version: int = LATEST_VERSION
    parity: float | None = None  # one-way: as a share of the data, if the user has given it
    files: int = 1
    fixed_symbols: bool = False  # with feedback: whether symbols keep their size on a narrow path
    expected_size: int | None = None  # one-way: about what holes and compression will leave of the stream
    rates: tuple[float, ...] = ()  # one for each next hop, if `assumptions` does not hold for all


class Request(NamedTuple):
    """The block that a sender wants its driver to read next."""

    number: int
    k: int  # at most
    held: Ranges = ()  # stretches of the stream to skip
    round: int = 0
    until: int | None = None  # where in the stream the block ends at the latest
    rate: float = 0.0  # of the line, which decides how hard the block is compressed
    symbol_size: int | None = None  # if not the transfer's first
    is_repeatable: bool = False  # it may be asked for again, by its number, and must then be the same
    settled: int = 0  # no block below this will be asked for again
    may_rewind: bool = False  # a pipe is to keep what it has given, for a further attempt


class SealedBlock(NamedTuple):
    """The driver's answer to a `Request`."""

    symbols: Bytes
    content_end: int
    content_digest: bytes
    last: bool
    flush: bool  # the source has nothing more just now
    # In this block and those before it: their data, as compressed, and the holes that they stand for.
    packed_bytes: int = 0
    hole_bytes: int = 0


class Sender(Node):
    """Its driver answers each `request` with `supply`, until there is an `outcome`."""

    def __init__(self, context: Context, spec: TransferSpec, one_way: bool, now: float) -> None:
        super().__init__(context)
        self.spec = spec
        self.outcome: Done | TransferError | None = None
        self._prefix = Prefix(
            Kind.DATA, 0, spec.transfer, 1, one_way, spec.code.order == "random", version=spec.version
        )
        self._assumptions = spec.assumptions.rounded()
        self.receivers: tuple[ReceiverStatus, ...] = ()  # if there are several
        self._started = now
        self._has_read = False
        self._next_progress = now + PROGRESS_INTERVAL

    @abstractmethod
    def request(self) -> Request | None:
        """The block to read next, if one is wanted now. It stays the same until `supply` is called."""

    @abstractmethod
    def supply(self, request: Request, block: SealedBlock, now: float) -> None: ...

    @abstractmethod
    def _send_last_word(self, last_word: bytes, now: float) -> None: ...

    @property
    def may_try_again(self) -> bool:
        return isinstance(self.outcome, TryAgainError) and (
            self.spec.stream_size is not None or not self._has_read
        )

    def stop(self, reason: str, now: float) -> None:
        self.fail(TransferError(reason), now)

    def fail(self, error: TransferError, now: float) -> None:
        if not self.outcome:
            self.outcome = error
            # With a new attempt to follow, the receiver is not to count this one as a failure.
            self._say_last("" if self.may_try_again else str(error), now)

    def failure(self) -> Failed:
        spec = self.spec
        return Failed(
            reason=str(self.outcome),
            transfer=transfer_name(spec.transfer),
            name=spec.name,
            receivers=self.receivers,
        )

    def _say_last(self, reason: str, now: float) -> None:
        self._send_last_word(self._sealed_reason(self.spec.transfer, reason), now)

    def _sealed_reason(self, transfer: int, reason: str) -> bytes:
        seal = EndSeal(self.context.key, transfer, "end")
        return seal.seal(self.context.random_bytes(NONCE_SIZE), pack_reason(reason))

    def _block_of(self, block: SealedBlock) -> Block:
        return Block.at_source(layout_of(self.spec.code, len(block.symbols)), block.symbols)

    def _report_progress(self, content_bytes: int, hops: tuple[Hop, ...], now: float) -> None:
        spec = self.spec
        total = None if spec.stream_size is None else spec.stream_size - spec.manifest_size
        self._next_progress = now + PROGRESS_INTERVAL
        self.context.events.append(
            Progress(
                transfer=transfer_name(spec.transfer),
                name=spec.name,
                bytes=content_bytes,
                total_bytes=total,
                seconds=now - self._started,
                hops=hops,
                receivers=self.receivers,
            )
        )

    def _succeed(self, last: SealedBlock, reused: int, hops: tuple[Hop, ...], now: float) -> None:
        seconds = max(now - self._started, 1e-6)
        self.context.counters.transfers_done += 1
        self.outcome = Done(
            transfer=transfer_name(self.spec.transfer),
            name=self.spec.name,
            bytes=last.content_end,
            seconds=seconds,
            goodput_bps=8 * last.content_end / seconds,
            digest=last.content_digest.hex(),
            confirmed=not self._prefix.one_way,
            reused_bytes=reused,
            packed_bytes=last.packed_bytes,
            hole_bytes=last.hole_bytes,
            packets_sent=self.context.counters.packets_sent,
            hops=hops,
            receivers=self.receivers,
        )
