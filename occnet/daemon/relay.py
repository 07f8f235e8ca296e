"""The relaying daemon."""

from typing import NoReturn

import trio

from occnet.daemon.runtime import OnEvent, open_runtime
from occnet.daemon.settings import RelaySettings
from occnet.events import Listening
from occnet.protocol.relay.forwarder import Forwarder
from occnet.protocol.relay.node import Relay
from occnet.protocol.supervisor import Supervisor


async def run_relay(
    settings: RelaySettings,
    on_event: OnEvent,
    *,
    task_status: trio.TaskStatus[Listening] = trio.TASK_STATUS_IGNORED,
) -> NoReturn:
    async with open_runtime(settings, "relay", on_event) as runtime:
        relay: Relay | Forwarder = Forwarder(runtime.context)
        if settings.recode:
            relay = Relay(
                runtime.context,
                rate=settings.rates or settings.rate,
                expected_loss=settings.expect_loss,
                memory=settings.memory,
                timeout=settings.timeout,
            )

        def after_step(now: float) -> bool:
            if runtime.recorder and runtime.recorder.link is None:
                runtime.recorder.link = relay.link_number
            runtime.report_events()
            return False

        runtime.announce(task_status)
        try:
            await runtime.run(Supervisor(relay) if isinstance(relay, Relay) else relay, after_step)
        finally:
            on_event(runtime.statistics())
    raise AssertionError("a relay runs until it is cancelled")
