"""The receiver. It gathers each block to full rank, and hands it to its driver to solve and store."""

from collections import deque

from occnet.protocol.inbound.table import ListeningNode
from occnet.protocol.node import Context
from occnet.protocol.receiver.transfer import Job, ReceiverTransfer
from occnet.units import format_size
from occnet.wire.header import Prefix

# Pieces that wait behind a gap may take this share of the memory. The rest is for the blocks that could
# close the gap, and for other transfers.
_WAITING_SHARE = 1 / 2
# One is arriving, one awaits stragglers, and one is being stored.
_BLOCKS_IN_MOTION = 3


class Receiver(ListeningNode[ReceiverTransfer]):
    """The last node of a chain. Its driver must take every job from `jobs`, and report on it."""

    role = "receiver"
    restores_order = False

    def __init__(self, context: Context, *, memory: int, timeout: float, into_pipe: bool = False) -> None:
        super().__init__(context, memory, timeout)
        self.into_pipe = into_pipe
        # Bounded by the memory, which a block takes up until the driver has reported on it.
        self.jobs: deque[Job] = deque()

    def open(self, first: Prefix, now: float) -> ReceiverTransfer:
        return ReceiverTransfer(self, first, now)

    def stop(self, reason: str, now: float) -> None:
        for transfer in list(self.transfers.values()):
            transfer.give_up(reason, now)

    def room_to_retain(self, transfer: ReceiverTransfer) -> int:
        """How much of its generations a transfer may keep in memory. Its driver puts the rest on disk."""
        in_motion = _BLOCKS_IN_MOTION * sum(each.blocks.largest for each in self.transfers.values())
        limit = min(int(self.memory.limit * _WAITING_SHARE), self.memory.limit - in_motion)
        taken = sum(
            each.decoding.retained_bytes + each.progress.waiting_bytes for each in self.transfers.values()
        )
        return max(0, limit - taken + transfer.decoding.retained_bytes)

    def limit_waiting(self, now: float) -> None:
        """Give up the transfers that hold back most, until what waits behind gaps is within its share."""
        waiting = {each: size for each in self.transfers.values() if (size := each.progress.waiting_bytes)}
        while sum(waiting.values()) > self.memory.limit * _WAITING_SHARE:
            largest = max(waiting, key=waiting.__getitem__)
            del waiting[largest]
            largest.give_up(
                f"{largest.progress.describe_gap()}, and what came after it no longer fits in the "
                f"receiver's --memory, {format_size(self.memory.limit)}",
                now,
            )
