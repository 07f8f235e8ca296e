"""Keeps the one promise that a one-way sender can make: that enough of its packets left this machine."""

from collections.abc import Sequence

from occnet.daemon.net.downlink import SendCounts
from occnet.daemon.runtime import Runtime
from occnet.daemon.send.refusals import RefusalGauge
from occnet.errors import TransferError
from occnet.events import Done
from occnet.protocol.sender.base import Sender
from occnet.protocol.sender.one_way import OneWaySender


class Departures:
    """Call `update` after each step of the sender, and `confirm` once it has an outcome."""

    def __init__(self, runtime: Runtime, sender: Sender, rounds: int, timeout: float) -> None:
        assert isinstance(sender, OneWaySender)
        self._driver = runtime.driver
        self._sender = sender
        self._timeout = timeout
        spec, protection = sender.spec, sender.protection
        outage = spec.assumptions.outage * sender.packet_rate
        self._tallies = [downlink.tally for downlink in self._driver.downlinks.values()]
        branches: dict[int, list[SendCounts]] = {}
        for downlink in self._driver.downlinks.values():
            branches.setdefault(downlink.route.branch, []).append(downlink.tally)
        loss = spec.assumptions.loss or 0.0
        self._gauges = [RefusalGauge(paths, protection, loss, outage, rounds) for paths in branches.values()]

    def update(self, now: float) -> None:
        """Whatever does get out may be of use, so the sender gives up only when nothing does."""
        for gauge in self._gauges:
            gauge.update(now)
        if all(now - gauge.refusing_since >= self._timeout for gauge in self._gauges):
            causes = _causes(self._tallies)
            self._sender.fail(TransferError(f"nothing could be sent for {self._timeout:g} s: {causes}"), now)

    async def confirm(self) -> None:
        """Send what is left, and take back the sender's success if it does not hold."""
        sender, counters = self._sender, self._sender.context.counters
        if not isinstance(done := sender.outcome, Done):
            await self._driver.finish(sender, self._timeout)
            return
        sender.outcome = TransferError("interrupted")
        counters.transfers_done -= 1
        await self._driver.finish(sender, self._timeout)  # the last packets may be waiting out a shim's delay
        for downlink in self._driver.downlinks.values():
            await downlink.settle()
        if failures := [_explain(gauge) for gauge in self._gauges if not self._is_mendable(gauge)]:
            sender.outcome = TransferError("; ".join(failures))
        else:
            sender.outcome = done
            counters.transfers_done += 1

    def _is_mendable(self, gauge: RefusalGauge) -> bool:
        links = self._driver.downlinks.items()
        troubled = [
            next_hop for next_hop, link in links if link.tally in gauge.tallies and link.tally.refused
        ]
        return gauge.is_mendable() or self._sender.can_spare(troubled)


def _explain(gauge: RefusalGauge) -> str:
    if gauge.refused >= gauge.offered:
        return f"no packet left this machine: {_causes(gauge.tallies)}"
    return (
        f"{gauge.refused} of {gauge.offered} packets never left this machine, which is more than the "
        f"redundancy is sure to mend: {_causes(gauge.tallies)}"
    )


def _causes(tallies: Sequence[SendCounts]) -> str:
    return "; ".join(f"{tally.cause} (to {tally.name})" for tally in tallies if tally.refused)
