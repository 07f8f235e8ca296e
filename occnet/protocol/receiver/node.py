"""The receiver. It gathers each block to full rank, and hands it to its driver to solve and store."""

from collections import deque

from occnet.protocol.inbound.table import ListeningNode
from occnet.protocol.node import Context
from occnet.protocol.receiver.transfer import Job, ReceiverTransfer
from occnet.wire.header import Prefix


class Receiver(ListeningNode[ReceiverTransfer]):
    role = "receiver"
    restores_order = False

    def __init__(self, context: Context, *, memory: int, timeout: float) -> None:
        super().__init__(context, memory, timeout)
        # Bounded by the memory, which a block takes up until the driver has reported on it.
        self.jobs: deque[Job] = deque()

    def open(self, first: Prefix, now: float) -> ReceiverTransfer:
        return ReceiverTransfer(self, first, self.jobs.append, now)

    def stop(self, reason: str, now: float) -> None:
        for transfer in list(self.transfers.values()):
            transfer.give_up(reason, now)
