"""Runs the node at one end of a tunnel beside the tasks that use it, and takes it down in good order."""

from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager

import trio

from occnet.daemon.runtime import LAST_WORDS_PATIENCE, OnEvent, Runtime
from occnet.protocol.node import Node
from occnet.protocol.tunnel.entry import EntryNode
from occnet.protocol.tunnel.exit import Exit

_POLL = 0.01


@asynccontextmanager
async def running(
    runtime: Runtime, end: EntryNode | Exit, node: Node, deliver: Callable[[float], None], on_event: OnEvent
) -> AsyncIterator[None]:
    """`node` is the end itself, or its supervisor. `deliver` is called after each step.

    The node outlives the block for a moment, even a cancelled one: the other end hears how each connection
    has ended, and that this end is stopping.
    """

    def after_step(now: float) -> bool:
        deliver(now)
        runtime.report_events()
        return False

    async def drive() -> None:
        with driving:
            await runtime.run(node, after_step)

    driving = trio.CancelScope(shield=True)
    runtime.nursery.start_soon(drive)
    try:
        yield
    finally:
        with trio.CancelScope(shield=True):
            await wait_for(lambda: end.is_flushed, LAST_WORDS_PATIENCE)
            end.stop("this end of the tunnel has stopped", trio.current_time())
            runtime.driver.wake()
            await wait_for(lambda: end.is_drained, LAST_WORDS_PATIENCE / 2)
            driving.cancel()
            await runtime.driver.finish(node, LAST_WORDS_PATIENCE)
        runtime.report_events()
        on_event(runtime.statistics())


async def wait_for(is_true: Callable[[], bool], patience: float) -> None:
    with trio.move_on_after(patience):
        while not is_true():  # noqa: ASYNC110
            await trio.sleep(_POLL)
