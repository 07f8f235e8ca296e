"""The relaying daemon."""

from typing import NoReturn

import trio

from occnet.daemon.settings import RelaySettings
from occnet.daemon.station import OnEvent, open_station
from occnet.events import Listening
from occnet.protocol.forwarder import Forwarder
from occnet.protocol.relay import Relay


async def run_relay(
    settings: RelaySettings,
    on_event: OnEvent,
    *,
    task_status: trio.TaskStatus[Listening] = trio.TASK_STATUS_IGNORED,
) -> NoReturn:
    async with open_station(settings, "relay", on_event) as station:
        relay: Relay | Forwarder = Forwarder(station.context)
        if settings.recode:
            relay = Relay(
                station.context,
                rate=settings.rate,
                expected_loss=settings.expect_loss,
                memory=settings.memory,
                timeout=settings.timeout,
            )

        def after_step(now: float) -> bool:
            if station.recorder and station.recorder.link is None:
                station.recorder.link = relay.link_number
            station.report_events()
            return False

        station.announce(task_status)
        try:
            await station.run(relay, after_step)
        finally:
            on_event(station.statistics())
    raise AssertionError("a relay runs until it is cancelled")
