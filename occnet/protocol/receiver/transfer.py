"""One transfer at the receiver, from its first packet to the verdict that goes back in its receipt.

Each public method is one thing that can happen to the transfer. It turns that into a trigger of the state
machine in `states`, and `_fire` does whatever entering the next state calls for.
"""

from collections import deque
from enum import Enum, auto
from typing import NamedTuple, Protocol

from occnet.coding.packets import Packets
from occnet.coding.solver import Solver
from occnet.errors import MalformedError, StaleCopyError, TransferError
from occnet.events import Done, Failed, Progress
from occnet.protocol.inbound.admission import Arrival
from occnet.protocol.inbound.transfer import ReportingTransfer, TransferHost
from occnet.protocol.node import PROGRESS_INTERVAL, transfer_name
from occnet.protocol.receiver.gathering import Gathering
from occnet.protocol.receiver.margin import DecodingProgress
from occnet.protocol.receiver.progress import StorageProgress
from occnet.protocol.receiver.receipts import ReceiptWriter
from occnet.protocol.receiver.states import FINAL, OPEN, TRANSITIONS, Purpose, State, Trigger
from occnet.protocol.timers import Timers
from occnet.wire.data import BlockHeader
from occnet.wire.end_seal import EndSeal
from occnet.wire.end_to_end.receipt import Verdict, parse_reason
from occnet.wire.feedback import ALL_BLOCKS, TransferReport
from occnet.wire.header import Kind, Prefix

# Blocks finish out of order all the time, so a gap in a pipe is worth a word only once it has lasted.
_NOTICE_GAP_AFTER = 5.0

_NOTHING_KEPT = (
    "it verified everything and kept nothing, since it runs with --discard; "
    "give send --discard too if that is meant"
)


class _Timer(Enum):
    """These are looked at only as packets come, since they have nothing to say otherwise."""

    PROGRESS = auto()  # the next progress event
    GAP = auto()  # a word about a gap in a pipe


class Job(NamedTuple):
    """A block at full rank; or, without a solver, word that no more blocks will follow.

    Under the outer code it has a header, and may be one of several parts of a block.
    """

    transfer: "ReceiverTransfer"
    number: int = 0
    solver: Solver | None = None
    size: int = 0
    header: BlockHeader | None = None


class ReceiverHost(TransferHost, Protocol):
    """What a transfer needs of the receiver that it lives in."""

    jobs: deque[Job]
    into_pipe: bool

    def limit_waiting(self, now: float) -> None: ...

    def room_to_retain(self, transfer: "ReceiverTransfer") -> int: ...


class ReceiverTransfer(ReportingTransfer):
    """Gathers one transfer's blocks, and holds its state."""

    node: ReceiverHost

    def __init__(self, receiver: ReceiverHost, first: Prefix, now: float) -> None:
        super().__init__(receiver, first, now)
        self.state = State.OPENING
        self.purpose = Purpose.KEEP  # until the driver has opened a block and knows better
        self.progress = StorageProgress()
        self.decoding = DecodingProgress()
        self.reason = ""  # why it did not, or will not, succeed
        self.sender_left = False
        self.blocks = Gathering(self, self._make_job)
        self.receipts = ReceiptWriter(self.context, self.id)
        self._salvage: tuple[tuple[str, ...], tuple[str, ...]] | None = None
        self._awaited: int | None = None  # one-way: the first block heard of since the output last moved
        self._timers: Timers[_Timer] = Timers()
        self._timers.set(_Timer.PROGRESS, now + PROGRESS_INTERVAL)

    # What the node's table calls.

    def block_size(self, header: BlockHeader, symbol_size: int) -> int:
        return Solver.size(header.layout, symbol_size)

    def admits(self, arrival: Arrival, now: float) -> bool:
        """A sender that keeps asking, when all that it has sent is here, is waiting for another receiver."""
        if (
            arrival.prefix.forked
            and arrival.prefix.kind == Kind.PROBE
            and not (self.one_way or self.blocks.store.used)
        ):
            self.last_progress = now
        return True

    def absorb(self, prefix: Prefix, blocks: list[tuple[BlockHeader, Packets]], now: float) -> None:
        for header, packets in blocks:
            self.blocks.packets += len(packets)
            is_progress = self._keeps_alive(header.block)
            if is_progress and self.one_way:
                self.last_progress = now  # a further round may take a while to reach the gaps
            if header.block in self.blocks.whole and not header.is_parity:
                continue
            key = header.key if header.is_parity else header.block
            size = self.block_size(header, packets.symbols.shape[1])
            self.blocks.largest = max(self.blocks.largest, size)
            solver = self.block_for(self.blocks.store, key, header, packets, Solver, now)
            self.blocks.lacked_memory |= solver is None and key not in self.blocks.store.blocks
            if solver:
                if self.count(solver.absorb(packets)) and is_progress:
                    self._advance(now)
                self.blocks.note_growth(key, header, solver, now)
        if self._timers.expire(_Timer.GAP, now):
            message = f"{self.progress.describe_gap()}; waiting for it until --timeout"
            self.context.notice("gap", message, now, interval=_NOTICE_GAP_AFTER)

    def on_timer(self, now: float) -> None:
        self.blocks.hand_over_short_blocks(now)

    def end(self, last_word: bytes, now: float) -> None:
        try:
            reason = parse_reason(EndSeal(self.context.key, self.id, "end").open(last_word))
        except MalformedError:
            self.context.drop("forged_end")
            return
        self.sender_left = True
        if not reason:  # it has heard the verdict, or another attempt follows
            self.dismiss("the sender has moved on", now)
        elif self.blocks.packets:
            self._fire(Trigger.INTERRUPT, now, f"the sender gave up: {reason}")
        elif self.dismiss(f"the sender gave up: {reason}", now):
            # Worth telling, but no transfer has failed here: none had begun.
            self.context.notice("gave up", self.reason, now, interval=1)

    def give_up(self, reason: str | None, now: float) -> None:
        if reason is None:
            stalled = f"no progress for {now - self.last_progress:.3g} s"
            if self.state == State.COMMITTING:
                self.last_progress = now
                self.context.notice(
                    "commit", f"{stalled} in storing {self.progress.name}: the disk is slow", now
                )
                return
            reason = f"{stalled}: {self._cause_of_stall()}"
        # The table makes room by closing a transfer first. One that was a stray packet or two is no failure.
        was_a_stray = self.closed and not (self.is_proven or self.blocks.has_handed_over)
        self._fire(
            Trigger.INTERRUPT if self.blocks.packets and not was_a_stray else Trigger.DISMISS, now, reason
        )

    def report(self, now: float) -> TransferReport:
        is_over, receipts, store = self.state in FINAL, self.receipts, self.blocks.store
        return TransferReport(
            settled=ALL_BLOCKS if is_over else receipts.settled,
            complete=ALL_BLOCKS if is_over else self.blocks.whole.reach(0),
            pivot_sets=self.blocks.pivot_sets(),
            room=store.room,
            news=receipts.news,
            hops=(),
            receipt=receipts.write(self.progress, self.reason if is_over else ""),
            takes_below=store.takes_below,
        )

    # What the driver calls.

    def accept(self, now: float) -> None:
        self._fire(Trigger.ACCEPT, now)

    def room_to_retain(self) -> int:
        return self.node.room_to_retain(self)

    def decoded(self, decoding: DecodingProgress) -> None:
        """Comes before `stored`, for a job that has a header."""
        if self.state not in FINAL:
            self.blocks.store.charge(decoding.retained_bytes - self.decoding.retained_bytes)
            self.decoding = decoding
            self.context.counters.symbols_recovered += decoding.recovered
            if decoding.margin:
                self.context.counters.parity_used_ratio = decoding.margin.ratio

    def stored(self, job: Job, progress: StorageProgress | None, now: float) -> None:
        """The driver is through with a job's block, whether or not it could store it."""
        self.blocks.store.charge(-job.size)
        self.blocks.in_hand -= 1
        if progress is None or self.state in FINAL:
            return
        earlier, self.progress = self.progress, progress
        self.blocks.store.charge(progress.waiting_bytes - earlier.waiting_bytes)
        self.receipts.settled += 1
        if self._is_piped and progress.gap_bytes and progress.unbroken == earlier.unbroken:
            if not earlier.gap_bytes:
                self._timers.set(_Timer.GAP, now + _NOTICE_GAP_AFTER)
        else:
            self._awaited = None
            self._timers.stop(_Timer.GAP)
            if self._is_piped and progress.gap_bytes:
                self._timers.set(_Timer.GAP, now + _NOTICE_GAP_AFTER)
            self._advance(now)
        self._announce()
        if progress.complete:
            self._fire(Trigger.COMPLETE, now)
        elif progress.waiting_bytes > earlier.waiting_bytes:
            self.node.limit_waiting(now)

    def working(self, now: float) -> None:
        """A commit is getting further, so neither end is to time out."""
        self.receipts.work += 1
        self.last_progress = now

    def committed(self, digest: bytes, progress: StorageProgress, now: float) -> None:
        if not self._fire(Trigger.COMMIT, now):
            return
        seconds, margin = max(now - self.started, 1e-6), self.decoding.margin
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
                packed_bytes=progress.packed_bytes,
                hole_bytes=progress.hole_bytes,
                withdrawn_files=progress.withdrawn,
                packets_received=self.blocks.packets,
                discarded=self.purpose != Purpose.KEEP,
                parity_used=margin.used if margin else None,
                parity_symbols=margin.parity if margin else None,
            )
        )

    def fault(self, error: TransferError, now: float) -> None:
        """The output cannot go on. If a new attempt would do better and the sender can hear, it is asked."""
        if isinstance(error, StaleCopyError) and not (self.one_way or self.closed):
            self._fire(Trigger.REJECT, now, str(error), Verdict.TRY_AGAIN)
            self.context.notice("try again", f"asked for another attempt: {error}", now, interval=10)
        else:
            self._fire(Trigger.FAULT, now, str(error))

    def reject(self, reason: str, now: float) -> None:
        """The transfer is a replay, or is not the one that this receiver is for."""
        self.context.drop("refused_transfer")
        self.context.notice("refused", f"refused a transfer: {reason}", now, interval=10)
        self._fire(Trigger.REJECT, now, reason)

    def dismiss(self, reason: str, now: float) -> bool:
        """Make way for another attempt, unless it is too late for that."""
        return self._fire(Trigger.DISMISS, now, reason)

    def salvaged(self, delivered: list[str], missing: list[str]) -> None:
        """Comes before `released`, if the driver has delivered what it could of a failure."""
        self._salvage = tuple(delivered), tuple(missing)

    def released(self, now: float) -> None:
        """The driver has closed the output, and will report on no more jobs."""
        self.blocks.store.clear()
        self.blocks.store.charge(-self.blocks.store.used)
        self._fire(Trigger.RELEASE, now)

    def _fire(
        self, trigger: Trigger, now: float, reason: str = "", verdict: Verdict = Verdict.FAILED
    ) -> bool:
        """Take a step of the state machine, if the table has one. `verdict` is for a bad end."""
        earlier = self.state
        if trigger not in TRANSITIONS[earlier]:
            return False
        self.state, self.reason = TRANSITIONS[earlier][trigger], reason or self.reason
        if self.state == State.DONE:
            # Version 1 has no word for "verified only", and its senders exit with 0 on hearing DONE.
            dropped = self.purpose == Purpose.DROP
            verdict, self.reason = (Verdict.FAILED, _NOTHING_KEPT) if dropped else (Verdict.DONE, "")
        elif self.state == State.FAILED:
            self._report_failure(earlier)
        if earlier in OPEN and self.state not in OPEN:
            self.blocks.close(mendable_too=self.state == State.DRAINING)
            self.node.close(self)
            if self.blocks.has_handed_over:
                self.node.jobs.append(Job(self))
        if self.state in FINAL:
            self.receipts.verdict = verdict
            self._announce()
        elif self.state not in OPEN and not self.blocks.has_handed_over:
            self.released(now)  # the driver has never heard of it
        return True

    @property
    def _is_piped(self) -> bool:
        """Whether a pipe is at either end, so that what comes after a gap is of no use until it closes."""
        return self.one_way and (self.node.into_pipe or self.progress.from_pipe)

    def _keeps_alive(self, block: int) -> bool:
        """Whether packets of this block show that the transfer is getting somewhere.

        A pipe may go on for ever behind a lost block. So only one block counts at a time, and the next does
        not until the output has moved.
        """
        if self._is_piped and self._awaited is None and block not in self.blocks.whole:
            self._awaited = block
        return not self._is_piped or self._awaited in (None, block)

    def _make_job(self, number: int, solver: Solver, size: int, header: BlockHeader | None) -> None:
        self.node.jobs.append(Job(self, number, solver, size, header))

    def _advance(self, now: float) -> None:
        self.receipts.work += 1
        self.last_progress = now
        if self._timers.expire(_Timer.PROGRESS, now):
            self._timers.set(_Timer.PROGRESS, now + PROGRESS_INTERVAL)
            progress = self.progress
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
        self.receipts.news = (self.receipts.news + 1) & 0xFFFF_FFFF
        self.node.announce(self, urgent=self.state in FINAL)

    def _cause_of_stall(self) -> str:
        if self.blocks.in_hand and not self.progress.gap_bytes:
            return "the output is not taking data"
        return self.progress.describe_shortfall(
            self.blocks.store.blocks.values(), decoded_any=bool(self.receipts.settled)
        )

    def _report_failure(self, earlier: State) -> None:
        self.context.counters.transfers_failed += 1
        shortfall = self.decoding.shortfall if earlier == State.DRAINING else None
        if shortfall:
            self.context.counters.parity_used_ratio = shortfall.ratio
        margin = shortfall or self.decoding.margin
        if self.blocks.lacked_memory and self.one_way and earlier == State.DRAINING:
            # What the blocks lack then says little about the links, so there is no advice on those.
            shortfall = None
            self.reason += "; some of it was dropped because --memory was full"
        elif shortfall:
            self.reason += f"; {shortfall.describe_shortfall()}"
        (delivered, missing), self._salvage = self._salvage or (None, None), None
        if delivered is not None and missing is not None:
            self.reason += f"; salvaged {len(delivered):,} of {len(delivered) + len(missing):,} files"
        self.context.events.append(
            Failed(
                reason=self.reason,
                transfer=transfer_name(self.id),
                name=self.progress.name,
                missing_bytes=self.progress.missing_bytes,
                parity_used=margin.used if margin else None,
                parity_symbols=margin.parity if margin else None,
                needed_parity=shortfall.needed_parity if shortfall else None,
                needed_expect_loss=shortfall.needed_loss if shortfall else None,
                salvaged_files=delivered,
                missing_files=missing,
            )
        )
