"""Sets up what any daemon runs on (key, sockets, shims, metrics), and takes it down again."""

import resource
import stat
import time
from collections import Counter
from collections.abc import AsyncIterator, Callable, Iterable, Mapping
from contextlib import ExitStack, asynccontextmanager
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import trio

from occnet.coding.kernel import KERNEL
from occnet.daemon.checks import check_settings
from occnet.daemon.driver import Driver
from occnet.daemon.net.addresses import Address, check_distinct, parse_address, resolve
from occnet.daemon.net.downlink import Downlink
from occnet.daemon.net.uplink import Uplink
from occnet.daemon.settings import (
    DownstreamSettings,
    NodeSettings,
    SendSettings,
    UpstreamSettings,
    branches_of,
)
from occnet.datagrams import FRAME_OVERHEAD_IPV4, FRAME_OVERHEAD_IPV6
from occnet.errors import TransferError, UsageError
from occnet.events import Event, Listening, Notice, Statistics
from occnet.netem.shim import open_shim
from occnet.protocol.node import NEVER, Context, Node, Route
from occnet.wire.keys import Key

if TYPE_CHECKING:
    from occnet.netem.schedules.record import Recorder

OnEvent = Callable[[Event], None]

# How long a daemon that is being stopped lets a shim's delay hold up its last words.
LAST_WORDS_PATIENCE = 1.0

_RESOLVE_INTERVAL = 1.0
_SEED_BITS = 64  # in a seed that a user can give


class Runtime:
    """What surrounds a protocol node in a daemon: its context, its driver and the tasks that serve them."""

    def __init__(self, settings: NodeSettings, role: str, on_event: OnEvent, nursery: trio.Nursery) -> None:
        key = _load_key(settings.key, role, on_event)
        self.context = Context(key, np.random.default_rng(), [len(paths) for paths in branches_of(settings)])
        self.driver = Driver()
        self.nursery = nursery
        self.node: Node | None = None
        self.recorder: Recorder | None = None
        self._listening = Listening(address="")
        self._settings = settings
        self._role = role
        self._on_event = on_event

    async def run(
        self, node: Node, after_step: Callable[[float], bool], until: Callable[[], float] = lambda: NEVER
    ) -> None:
        self.node = node
        await self.driver.run(node, after_step, until)

    def announce(self, task_status: trio.TaskStatus[Listening], address: Address | None = None) -> None:
        """`address` is for a daemon that listens on a socket of its own."""
        if address:
            self._listening = replace(self._listening, address=str(address))
        self._on_event(self._listening)
        task_status.started(self._listening)

    def report_events(self, on_event: OnEvent | None = None) -> None:
        while self.context.events:
            (on_event or self._on_event)(self.context.events.popleft())

    async def stop(self, reason: str) -> None:
        """Give up what is open and say so to the other ends, even when cancelled."""
        if self.node:
            self.node.stop(reason, trio.current_time())
            with trio.CancelScope(shield=True):
                await self.driver.finish(self.node, LAST_WORDS_PATIENCE)

    def statistics(self) -> Statistics:
        driver, usage = self.driver, resource.getrusage(resource.RUSAGE_SELF)
        return replace(
            self.node.statistics() if self.node else self.context.statistics(self._role),
            kernel_drops=driver.uplink.kernel_drops if driver.uplink else 0,
            cpu_seconds=usage.ru_utime + usage.ru_stime,
            peak_memory_bytes=_peak_memory() or usage.ru_maxrss * 1024,
            netem=_added(shim.statistics() for shim in driver.shims.values()),
            netem_back=dict(driver.shim_back.statistics()) if driver.shim_back else {},
        )

    async def set_up(self, cleanup: ExitStack) -> None:
        settings = self._settings
        address = await self._open_upstream(settings) if isinstance(settings, UpstreamSettings) else None
        if isinstance(settings, DownstreamSettings):
            await self._open_downstream(settings)
        metrics = await self._serve_metrics(settings.metrics) if settings.metrics else None
        self._set_up_experiments(cleanup)
        if KERNEL.name == "numpy":
            self._on_event(
                Notice(message="running on the numpy kernel, which is much slower than the C extension")
            )
        self._listening = Listening(address=str(address or ""), metrics=metrics)
        if metrics and isinstance(settings, SendSettings):
            self._on_event(Notice(message=f"metrics are at http://{metrics}/metrics"))

    async def _open_upstream(self, settings: UpstreamSettings) -> Address:
        address = parse_address(settings.listen, "--listen", any_port=True)
        local = (await resolve(address))[0]
        if not (local.is_loopback or self._settings.key or self._settings.insecure):
            raise UsageError(
                f"anyone who can reach {address} could send through it; make keys with "
                "`occnet keygen occnet.key` and `occnet keygen --relay-of occnet.key relay.key` "
                "and give --key, or give --insecure"
            )
        try:
            uplink = Uplink(local, address.interface, self._settings.offload, self.context)
        except OSError as error:
            raise TransferError(f"cannot listen on {address}: {str(error.strerror).lower()}") from None
        self.driver.listen_on(uplink)
        self.nursery.start_soon(uplink.follow_interface)
        overhead = FRAME_OVERHEAD_IPV6 if ":" in local.sockaddr[0] else FRAME_OVERHEAD_IPV4
        self.driver.shim_back = open_shim(
            spec=settings.netem_back, trace=None, schedule=None, link=None, frame_overhead=overhead
        )
        return uplink.address

    async def _open_downstream(self, settings: DownstreamSettings) -> None:
        texts, first_backup = chain(*branches_of(settings)), settings.to.count(",") + 1
        addresses = []
        for route, text in zip(self.context.routes, texts, strict=True):
            route.is_backup = not route.branch and route.id.index >= first_backup
            option = "--copy-to" if route.branch else "--backup-to" if route.is_backup else "--to"
            addresses.append(parse_address(text, option))
        await check_distinct(addresses)
        unresolved = {}
        for route, address in zip(self.context.routes, addresses, strict=True):
            downlink = self._add_downlink(route, address)
            try:
                await downlink.connect()
            except TransferError as error:
                unresolved[downlink], route.trouble = error, str(error)
        # For a sender it is most likely a typing error. A service may have started before the names did.
        if len(unresolved) == len(addresses) and isinstance(settings, SendSettings):
            raise next(iter(unresolved.values()))
        # One of several must not take the others down with it, and is tried for as long as the node runs.
        patience = self._settings.timeout if len(addresses) == 1 else NEVER
        for downlink, failure in unresolved.items():
            outlook = (
                f"trying for up to {patience:g} s" if patience < NEVER else "going on without it for now"
            )
            self._on_event(Notice(message=f"{failure}; {outlook}"))
            self.nursery.start_soon(self._keep_resolving, downlink, patience)

    def _add_downlink(self, route: Route, address: Address) -> Downlink:
        driver = self.driver
        downlink = driver.downlinks[route.id] = Downlink(
            address, self._settings.offload, self.context, route, driver.change_downstream_socket
        )
        self.nursery.start_soon(downlink.maintain)
        return downlink

    def _set_up_experiments(self, cleanup: ExitStack) -> None:
        settings, driver = self._settings, self.driver
        sending = settings if isinstance(settings, DownstreamSettings) else None
        if (sending and sending.record) or (
            isinstance(settings, UpstreamSettings) and settings.record_arrivals
        ):
            from occnet.daemon.recording import Recording  # here, so that other nodes start sooner

            driver.recording = Recording(settings, self.context.seal, cleanup)
            self.recorder = driver.recording.sent
        if sending:
            for route in self.context.routes:
                self._add_shim(route, sending)
        if driver.recording:
            driver.recording.start(driver.uplink, cleanup)
            self.nursery.start_soon(driver.recording.keep_writing, self.statistics)

    def _add_shim(self, route: Route, settings: DownstreamSettings) -> None:
        start = settings.schedule_start
        route.scheduled, spec = settings.schedule is not None, settings.netem
        if spec and spec.seed is not None:  # each next hop has draws of its own
            spec = replace(spec, seed=spec.seed + (route.id.index << _SEED_BITS))
        shim = open_shim(
            spec=spec,
            trace=settings.trace,
            schedule=settings.schedule,
            link=settings.link,
            frame_overhead=route.frame_overhead,
            record=self.recorder,
            start=None if start is None else start - time.time() + trio.current_time(),
        )
        if shim:
            self.driver.shims[route.id] = shim
        if shim and shim.end < NEVER:
            self.nursery.start_soon(self._tell_of_end, route, shim.end)

    async def _tell_of_end(self, route: Route, end: float) -> None:
        await trio.sleep_until(end)
        self._on_event(Notice(message=f"the schedule is over, so the link to {route.name} is down for good"))

    async def _keep_resolving(self, downlink: Downlink, patience: float) -> None:
        give_up_at = trio.current_time() + patience
        while not downlink.socket:
            await trio.sleep(_RESOLVE_INTERVAL)
            try:
                return await downlink.connect()
            except TransferError:
                if trio.current_time() >= give_up_at:
                    raise
        return None

    async def _serve_metrics(self, where: str) -> str:
        # Imported here so that nodes without metrics start sooner.
        from occnet.daemon.metrics import serve_metrics

        address = parse_address(where, "--metrics", any_port=True)
        port = await self.nursery.start(serve_metrics, address.host, address.port, self.statistics)
        return str(Address(address.host, port))


@asynccontextmanager
async def open_runtime(settings: NodeSettings, role: str, on_event: OnEvent) -> AsyncIterator[Runtime]:
    """Tasks in the station's nursery end with the block, and a lone error comes out without a group."""
    check_settings(settings)
    with ExitStack() as cleanup:
        try:
            async with trio.open_nursery() as nursery:
                runtime = Runtime(settings, role, on_event, nursery)
                cleanup.callback(runtime.driver.close)
                await runtime.set_up(cleanup)
                yield runtime
                nursery.cancel_scope.cancel()
        except BaseExceptionGroup as group:
            error: BaseException | None = group.split(trio.Cancelled)[1]
            while isinstance(error, BaseExceptionGroup) and len(error.exceptions) == 1:
                error = error.exceptions[0]
            if error is None or isinstance(error, BaseExceptionGroup):
                raise
            raise error from error.__cause__


def _load_key(path: Path | None, role: str, on_event: OnEvent) -> Key | None:
    if path is None:
        return None
    key = Key.load(path)
    if role != "relay" and not key.is_endpoint:
        raise UsageError(
            f"{path} is a relays' key; the {role} needs the endpoints' key that it was made from"
        )
    status = path.stat()
    if stat.S_ISREG(status.st_mode) and status.st_mode & stat.S_IROTH:
        on_event(Notice(message=f"other users can read the key {path}; `chmod 600` it"))
    return key.for_relays() if role == "relay" else key


def _added(counts: Iterable[Mapping[str, int]]) -> dict[str, int]:
    total: Counter[str] = Counter()
    for each in counts:
        total.update(each)
    return dict(total)


def _peak_memory() -> int | None:
    """Unlike getrusage's figure, this one does not include the peak of the process that started us."""
    try:
        status = Path("/proc/self/status").read_text(errors="replace")
        return int(status.split("VmHWM:")[1].split()[0]) * 1024
    except (OSError, IndexError):
        return None
