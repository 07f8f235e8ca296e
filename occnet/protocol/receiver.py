"""The receiver. It gathers each block to full rank, and hands it to its driver to solve and store."""

from collections import deque

from occnet.protocol.listener import Listener
from occnet.protocol.node import Context
from occnet.protocol.reception import Job, Reception
from occnet.wire.header import Prefix


class Receiver(Listener[Reception]):
    role = "receiver"
    resequences = False

    def __init__(self, context: Context, *, memory: int, timeout: float) -> None:
        super().__init__(context, memory, timeout)
        # Bounded by the memory, which a block takes up until the driver has reported on it.
        self.jobs: deque[Job] = deque()

    def open(self, first: Prefix, now: float) -> Reception:
        return Reception(self, first, self.jobs.append, now)

    def stop(self, reason: str, now: float) -> None:
        for reception in list(self.transfers.values()):
            reception.give_up(reason, now)
