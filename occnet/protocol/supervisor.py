"""Keeps a listening node in service when the work on one transfer or tunnel raises an unforeseen error.

Such an error is a bug, or a lack of memory, and the state of that transfer can no longer be trusted. So the
transfer is given up. A receiver tells its sender why. At a relay all state is soft: the next packet opens the
transfer afresh, as after a restart, and only one that fails again and again is shut out.

The rest of the step in which the error arose is lost, which to other transfers is a short burst of loss. An
error that `blaming` has not marked gives up every open transfer. If not even that helps, the fault is the
node's own, and ends it.

Tests in virtual time and the fuzzer drive nodes without a supervisor, so that it hides no bug from them.
"""

from collections import Counter
from typing import Any

from occnet.datagrams import Datagrams
from occnet.events import Statistics
from occnet.protocol.blame import culprit_of, describe_fault
from occnet.protocol.inbound.table import ListeningNode
from occnet.protocol.node import Node, transfer_name
from occnet.protocol.tunnel.exit import Exit

_ERRORS_TO_SHUT_OUT = 3
_MAX_SUSPECTS = 256
_FAILED_STEPS_TO_END = 1000
_NOTICE_INTERVAL = 10.0
_RETRY_AFTER = 0.01


class Supervisor(Node):
    """Stands between a listening node and its driver."""

    def __init__(self, node: ListeningNode[Any] | Exit) -> None:
        super().__init__(node.context)
        self._node = node
        self._errors: Counter[int] = Counter()  # by transfer
        self._failed_steps = 0  # in a row
        self._now = 0.0

    def receive(self, batch: Datagrams, now: float) -> None:
        try:
            self._node.receive(batch, now)
        except Exception as error:
            self._recover(error, now)

    def transmit(self, now: float) -> list[Datagrams]:
        self._now = now
        try:
            batches = self._node.transmit(now)
        except Exception as error:
            self._failed_steps += 1
            if self._failed_steps >= _FAILED_STEPS_TO_END:
                raise
            self._recover(error, now)
            return []
        self._failed_steps = 0
        return batches

    def deadline(self) -> float:
        try:
            return self._node.deadline()
        except Exception as error:
            self._recover(error, self._now)
            return self._now + _RETRY_AFTER

    def stop(self, reason: str, now: float) -> None:
        self._node.stop(reason, now)

    def statistics(self) -> Statistics:
        return self._node.statistics()

    def _recover(self, error: Exception, now: float) -> None:
        node, culprit, reason = self._node, culprit_of(error), describe_fault(error)
        self.context.drop("internal_error")
        for transfer in node.open_ids() if culprit is None else [culprit]:
            node.abandon(transfer, reason, now)
        whose = "the open transfers" if culprit is None else f"transfer {transfer_name(culprit)}"
        self.context.notice("internal error", f"gave up {whose}: {reason}", now, _NOTICE_INTERVAL)
        if culprit is not None:
            self._errors[culprit] += 1
            if len(self._errors) > _MAX_SUSPECTS:
                del self._errors[next(iter(self._errors))]
            node.shut_out = {each for each, count in self._errors.items() if count >= _ERRORS_TO_SHUT_OUT}
