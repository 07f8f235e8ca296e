"""One transfer at the receiver, from its first packet to the verdict that goes back in its receipt."""

from collections.abc import Callable
from typing import NamedTuple

from occnet.coding.packets import Packets
from occnet.coding.solver import Solver
from occnet.errors import MalformedError, StaleCopyError, TransferError
from occnet.events import Done, Failed, Progress
from occnet.protocol.inbound.memory import BlockStore
from occnet.protocol.inbound.numbers import NumberSet
from occnet.protocol.inbound.transfer import ReportingTransfer, TransferHost
from occnet.protocol.node import PROGRESS_INTERVAL, transfer_name
from occnet.units import format_size
from occnet.wire.data import BlockHeader
from occnet.wire.end_seal import EndSeal
from occnet.wire.feedback import ALL_BLOCKS, FULL, PivotSet, TransferReport
from occnet.wire.header import Prefix
from occnet.wire.piece import Ranges
from occnet.wire.receipt import Receipt, Verdict, parse_reason


class Job(NamedTuple):
    """A block at full rank; or, without a solver, word that the transfer is over."""

    transfer: "ReceiverTransfer"
    number: int = 0
    solver: Solver | None = None
    size: int = 0


class StorageProgress(NamedTuple):
    """What the driver has stored. Sizes count content."""

    name: str | None = None
    stored_bytes: int = 0
    reused_bytes: int = 0
    total_bytes: int | None = None
    held: Ranges = ()
    complete: bool = False


class ReceiverTransfer(ReportingTransfer):
    def __init__(
        self, receiver: TransferHost, first: Prefix, hand_over: Callable[[Job], None], now: float
    ) -> None:
        super().__init__(receiver, first, now)
        self.verdict = Verdict.RECEIVING
        self.sender_left = False
        self._hand_over = hand_over
        self._store: BlockStore[Solver] = BlockStore(receiver.memory, self.id, self.one_way)
        self._handed = NumberSet()
        self._settled = 0
        self._in_hand = 0  # jobs that the driver has yet to report on
        self._progress = StorageProgress()
        self._reason = ""
        self._data_packets = self._work = self._news = self._receipts = 0
        self._identity = self.context.draw(64).to_bytes(8)
        self._seal: EndSeal | None = None
        self._next_progress = now + PROGRESS_INTERVAL

    @property
    def is_committing(self) -> bool:
        return self._progress.complete

    def block_size(self, header: BlockHeader, symbol_size: int) -> int:
        return Solver.size(header.layout, symbol_size)

    def absorb(self, prefix: Prefix, blocks: list[tuple[BlockHeader, Packets]], now: float) -> None:
        for header, packets in blocks:
            self._data_packets += len(packets)
            if self.one_way:
                self.last_progress = now  # a further round may take a while to reach the gaps
            if header.block in self._handed:
                continue
            if solver := self.block_for(self._store, header.block, header, packets, Solver, now):
                if self.count(solver.absorb(packets)):
                    self._advance(now)
                if solver.basis.is_full and self.one_way:
                    self._hand(header.block)
        # With feedback, blocks are handed over in order: a pipe needs that, and a file is hashed only once.
        while (solver := self._store.blocks.get(self._handed.floor)) and solver.basis.is_full:
            self._hand(self._handed.floor)

    def stored(self, job: Job, progress: StorageProgress | None, now: float) -> None:
        """The driver is through with a job's block, whether or not it could store it."""
        self._store.charge(-job.size)
        self._in_hand -= 1
        if progress and not self.closed:
            self._progress = progress
            self._settled += 1
            self._advance(now)
            self._announce()

    def committed(self, digest: bytes, progress: StorageProgress, now: float) -> None:
        if self.closed:
            return
        self._progress, seconds = progress, max(now - self.started, 1e-6)
        self.context.counters.transfers_done += 1
        self.context.events.append(
            Done(
                transfer=transfer_name(self.id),
                name=progress.name or "",
                bytes=progress.stored_bytes,
                seconds=seconds,
                goodput_bps=8 * progress.stored_bytes / seconds,
                digest=digest.hex(),
                reused_bytes=progress.reused_bytes,
                packets_received=self._data_packets,
            )
        )
        self._close(Verdict.DONE, "")

    def refuse(self, error: TransferError, now: float, quietly: bool = False) -> None:
        """The driver cannot go on with this transfer."""
        if self.closed:
            return
        verdict = (
            Verdict.TRY_AGAIN if isinstance(error, StaleCopyError) and not self.one_way else Verdict.FAILED
        )
        if verdict == Verdict.FAILED and not quietly:
            self._report_failure(str(error))
        self._close(verdict, str(error))

    def end(self, last_word: bytes, now: float) -> None:
        try:
            reason = parse_reason(EndSeal(self.context.key, self.id, "end").open(last_word))
        except MalformedError:
            self.context.drop("forged_end")
            return
        self.sender_left = True
        if self.is_committing or self.closed:
            return
        error = TransferError(f"the sender gave up: {reason}")
        if reason and not self._data_packets:
            # Worth telling, but no transfer has failed here: none had begun.
            self.context.notice("gave up", str(error), now, interval=1)
        self.refuse(error, now, quietly=not (reason and self._data_packets))

    def give_up(self, reason: str | None, now: float) -> None:
        if reason is None and self.is_committing:
            self.last_progress = now  # making a large transfer durable takes as long as it takes
            return
        if reason is None:
            cause = "the output is not taking data" if self._in_hand else self._shortfall()
            reason = f"no progress for {now - self.last_progress:.3g} s: {cause}"
        was_a_stray = self.closed and not self.is_proven  # the table has just made room
        if self._data_packets and not was_a_stray:
            self._report_failure(reason)
        self._close(Verdict.FAILED, reason)

    def report(self, now: float) -> TransferReport:
        pivot_sets = {
            number: FULL if solver.basis.is_full else PivotSet.of(solver.basis.held())
            for number, solver in self._store.blocks.items()
            if solver.basis.is_full or solver.layout.order == "sweep"
        }
        progress = self._progress
        self._work += progress.complete
        receipt = Receipt(
            self.verdict,
            self._settled,
            self._work,
            progress.stored_bytes,
            progress.reused_bytes,
            progress.held,
            self._reason,
        )
        self._seal = self._seal or EndSeal(self.context.key, self.id, "receipt")
        self._receipts += 1
        nonce = self._identity + (self._receipts & 0xFFFF_FFFF).to_bytes(4)
        settled, complete = (ALL_BLOCKS, ALL_BLOCKS) if self.closed else (self._settled, self._handed.floor)
        sealed = self._seal.seal(nonce, receipt.pack())
        return TransferReport(settled, complete, pivot_sets, self._store.room, self._news, (), sealed)

    def _hand(self, number: int) -> None:
        solver = self._store.blocks[number]
        self._handed.add(number)
        self._in_hand += 1
        self._hand_over(Job(self, number, solver, self._store.detach(number)))

    def _advance(self, now: float) -> None:
        self._work += 1
        self.last_progress = now
        if now >= self._next_progress:
            self._next_progress, progress = now + PROGRESS_INTERVAL, self._progress
            self.context.events.append(
                Progress(
                    transfer=transfer_name(self.id),
                    name=progress.name,
                    bytes=progress.stored_bytes,
                    total_bytes=progress.total_bytes,
                    seconds=now - self.started,
                )
            )

    def _announce(self) -> None:
        self._news = (self._news + 1) & 0xFFFF_FFFF
        self.node.announce(self, urgent=self.closed)

    def _missing_bytes(self) -> int | None:
        progress = self._progress
        return None if progress.total_bytes is None else progress.total_bytes - progress.stored_bytes

    def _shortfall(self) -> str:
        progress, solvers = self._progress, self._store.blocks.values()
        lacking = sum(solver.layout.k - solver.basis.rank for solver in solvers)
        symbols = (
            f"{lacking} of the {sum(solver.layout.k for solver in solvers)} symbols in unfinished blocks"
        )
        if progress.total_bytes is not None:
            missing = (
                f"{format_size(self._missing_bytes() or 0)} of {format_size(progress.total_bytes)} is missing"
            )
            return f"{missing}, for want of {symbols}" if lacking else missing
        got = (
            f"{format_size(progress.stored_bytes)} arrived" if self._settled else "no block could be decoded"
        )
        return f"{got}, and the rest is missing" + (f", starting with {symbols}" if lacking else "")

    def _report_failure(self, reason: str) -> None:
        self.context.counters.transfers_failed += 1
        self.context.events.append(
            Failed(
                reason=reason,
                transfer=transfer_name(self.id),
                name=self._progress.name,
                missing_bytes=self._missing_bytes(),
            )
        )

    def _close(self, verdict: Verdict, reason: str) -> None:
        self.verdict, self._reason = verdict, reason
        self._store.clear()
        self.node.close(self)
        self._announce()
        if self._handed.floor or self._handed.scattered:
            self._hand_over(Job(self))
