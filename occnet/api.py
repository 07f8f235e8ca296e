"""The public functions. They take what the command line takes, and raise only occnet's own errors."""

import os
from collections.abc import Awaitable, Callable, Iterable, Sequence
from contextlib import AbstractAsyncContextManager, closing
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal, NoReturn

import trio

from occnet.coding.code import Code
from occnet.daemon.receive.receiver import run_receiver
from occnet.daemon.relay import run_relay
from occnet.daemon.send.sender import run_sender
from occnet.daemon.send.watch import run_watcher
from occnet.daemon.settings import (
    EntrySettings,
    ExitSettings,
    ReceiveSettings,
    RelaySettings,
    SendSettings,
    rate_settings,
)
from occnet.daemon.tunnel.entry import Tunnel, open_entry, run_entry
from occnet.daemon.tunnel.exit import run_exit, serve_streams
from occnet.daemon.tunnel.stream import TunnelStream
from occnet.errors import UsageError
from occnet.events import Done, Event, Listening
from occnet.files.file_objects import HasDescriptor, Pump, Reader, Writer, is_readable, open_for_writing
from occnet.limits import DEFAULT_MEMORY, DEFAULT_TIMEOUT
from occnet.netem.spec import NetemSpec, parse_netem
from occnet.units import parse_rate, parse_rates
from occnet.wire.versions import LATEST_VERSION

_Path = str | os.PathLike[str]
_Paths = str | Sequence[str]  # addresses that lead to one destination; in one string, with commas between
_Rates = float | str | Sequence[float | str]


def _ignore(event: Event) -> None:
    pass


async def send(
    source: _Path | Sequence[_Path] | HasDescriptor | Reader,
    to: _Paths,
    *,
    name: str | None = None,
    rate: _Rates | None = None,
    one_way: bool = False,
    expect_loss: float | None = None,
    expect_outage: float = 0.0,
    rounds: int = 1,
    code: Code | None = None,
    mtu: int | None = None,
    netem: str | None = None,
    key: _Path | None = None,
    timeout: float = DEFAULT_TIMEOUT,
    on_event: Callable[[Event], None] = _ignore,
    wire: int = LATEST_VERSION,
    discard: bool = False,
    state_dir: _Path | None = None,
    parity: float | None = None,
    compress: Literal["auto", "off"] = "auto",
    exclude: str | Sequence[str] = (),
    keep_going: bool = False,
    watch: bool = False,
    remove_sent: bool = False,
    copy_to: str | Sequence[_Paths] = (),
    backup_to: _Paths | None = None,
) -> Done:
    """Send files, folders or an open file to `to`, a relay or a receiver. Cancelling tells the far end.

    With `watch` it never returns, and each batch ends in an event.
    """
    settings = SendSettings(
        source=source if is_readable(source) else tuple(map(_source, _each(source))),
        exclude=_each(exclude),
        keep_going=keep_going,
        watch=watch,
        remove_sent=remove_sent,
        to=_paths(to),
        backup_to=_paths(backup_to) if backup_to else None,
        copy_to=_copies(copy_to),
        name=name,
        **rate_settings(_rates(rate)),
        one_way=one_way,
        expect_loss=expect_loss,
        expect_outage=expect_outage,
        rounds=rounds,
        parity=parity,
        compress=compress,
        code=code,
        mtu=mtu,
        wire=wire,
        discard=discard,
        state_dir=_path(state_dir),
        netem=_netem(netem),
        key=_path(key),
        timeout=timeout,
    )
    return await (run_watcher if watch else run_sender)(settings, on_event)


async def relay(
    listen: str,
    to: _Paths,
    *,
    rate: _Rates | None = None,
    expect_loss: float | None = None,
    netem: str | None = None,
    netem_back: str | None = None,
    key: _Path | None = None,
    insecure: bool = False,
    timeout: float = DEFAULT_TIMEOUT,
    on_event: Callable[[Event], None] = _ignore,
    task_status: trio.TaskStatus[Listening] = trio.TASK_STATUS_IGNORED,
    copy_to: str | Sequence[_Paths] = (),
    memory: int = DEFAULT_MEMORY,
    backup_to: _Paths | None = None,
) -> NoReturn:
    """Recode transfer after transfer until cancelled. `nursery.start` returns the Listening event."""
    settings = RelaySettings(
        listen=_address(listen),
        memory=memory,
        to=_paths(to),
        backup_to=_paths(backup_to) if backup_to else None,
        copy_to=_copies(copy_to),
        **rate_settings(_rates(rate)),
        expect_loss=expect_loss,
        netem=_netem(netem),
        netem_back=_netem(netem_back),
        key=_path(key),
        insecure=insecure,
        timeout=timeout,
    )
    await run_relay(settings, on_event, task_status=task_status)


async def receive(
    listen: str,
    out: _Path | HasDescriptor | Writer,
    *,
    once: bool = False,
    overwrite: bool = False,
    max_size: int | None = None,
    netem_back: str | None = None,
    key: _Path | None = None,
    insecure: bool = False,
    state_dir: _Path | None = None,
    timeout: float = DEFAULT_TIMEOUT,
    on_event: Callable[[Event], None] = _ignore,
    task_status: trio.TaskStatus[Listening] = trio.TASK_STATUS_IGNORED,
    salvage: bool = False,
    memory: int = DEFAULT_MEMORY,
    backup: bool = False,
) -> Done:
    """Store transfers in a folder until cancelled. With `once`, or into a pipe, return after the first."""
    settings = ReceiveSettings(
        listen=_address(listen),
        memory=memory,
        out=None,
        once=once,
        overwrite=overwrite,
        backup=backup,
        salvage=salvage,
        max_size=max_size,
        netem_back=_netem(netem_back),
        key=_path(key),
        insecure=insecure,
        state_dir=_path(state_dir),
        timeout=timeout,
    )
    # Opened last, since a pump's thread would outlive a refusal of the arguments above.
    output = Path(out) if isinstance(out, str | os.PathLike) else open_for_writing(out)
    settings = replace(settings, out=output)
    if not isinstance(output, Pump):
        return await run_receiver(settings, on_event, task_status=task_status)
    with closing(output):
        try:
            return await run_receiver(settings, on_event, task_status=task_status)
        finally:
            await trio.to_thread.run_sync(output.finish, abandon_on_cancel=True)


def open_tunnel(
    to: _Paths,
    *,
    rate: _Rates | None = None,
    one_way: bool = False,
    expect_loss: float | None = None,
    mtu: int | None = None,
    memory: int = DEFAULT_MEMORY,
    netem: str | None = None,
    key: _Path | None = None,
    state_dir: _Path | None = None,
    timeout: float = DEFAULT_TIMEOUT,
    on_event: Callable[[Event], None] = _ignore,
    backup_to: _Paths | None = None,
) -> AbstractAsyncContextManager[Tunnel]:
    """Be a tunnel's entry for the length of an `async with` block, and open streams through it."""
    settings = _entry(
        to, backup_to, rate, one_way, expect_loss, mtu, memory, netem, key, False, state_dir, timeout
    )
    return open_entry(settings, on_event)


async def serve_tunnel(
    handler: Callable[[TunnelStream], Awaitable[object]],
    listen: str,
    *,
    memory: int = DEFAULT_MEMORY,
    netem_back: str | None = None,
    key: _Path | None = None,
    insecure: bool = False,
    state_dir: _Path | None = None,
    timeout: float = DEFAULT_TIMEOUT,
    on_event: Callable[[Event], None] = _ignore,
    task_status: trio.TaskStatus[Listening] = trio.TASK_STATUS_IGNORED,
    rate: float | str | None = None,
) -> NoReturn:
    """Be a tunnel's exit until cancelled, and run `handler` in a task of its own for each stream."""
    settings = _exit(listen, rate, memory, netem_back, key, insecure, state_dir, timeout)
    await serve_streams(handler, settings, on_event, task_status=task_status)


async def tunnel_entry(
    accept: str,
    to: _Paths,
    *,
    rate: _Rates | None = None,
    one_way: bool = False,
    expect_loss: float | None = None,
    mtu: int | None = None,
    memory: int = DEFAULT_MEMORY,
    netem: str | None = None,
    key: _Path | None = None,
    insecure: bool = False,
    state_dir: _Path | None = None,
    timeout: float = DEFAULT_TIMEOUT,
    on_event: Callable[[Event], None] = _ignore,
    task_status: trio.TaskStatus[Listening] = trio.TASK_STATUS_IGNORED,
    backup_to: _Paths | None = None,
    latency: float | None = None,
) -> NoReturn:
    """Carry what comes to `accept`, which is tcp:HOST:PORT or udp:HOST:PORT, until cancelled."""
    settings = _entry(
        to, backup_to, rate, one_way, expect_loss, mtu, memory, netem, key, insecure, state_dir, timeout
    )
    await run_entry(_address(accept), replace(settings, latency=latency), on_event, task_status=task_status)


async def tunnel_exit(
    connect: str,
    listen: str,
    *,
    memory: int = DEFAULT_MEMORY,
    netem_back: str | None = None,
    key: _Path | None = None,
    insecure: bool = False,
    state_dir: _Path | None = None,
    timeout: float = DEFAULT_TIMEOUT,
    on_event: Callable[[Event], None] = _ignore,
    task_status: trio.TaskStatus[Listening] = trio.TASK_STATUS_IGNORED,
    rate: float | str | None = None,
) -> NoReturn:
    """Pass what comes through tunnels on to `connect`, until cancelled."""
    settings = _exit(listen, rate, memory, netem_back, key, insecure, state_dir, timeout)
    await run_exit(_address(connect), settings, on_event, task_status=task_status)


def _entry(
    to: _Paths,
    backup_to: _Paths | None,
    rate: _Rates | None,
    one_way: bool,
    expect_loss: float | None,
    mtu: int | None,
    memory: int,
    netem: str | None,
    key: _Path | None,
    insecure: bool,
    state_dir: _Path | None,
    timeout: float,
) -> EntrySettings:
    return EntrySettings(
        to=_paths(to),
        backup_to=_paths(backup_to) if backup_to else None,
        **rate_settings(_rates(rate)),
        one_way=one_way,
        expect_loss=expect_loss,
        mtu=mtu,
        memory=memory,
        netem=_netem(netem),
        key=_path(key),
        insecure=insecure,
        state_dir=_path(state_dir),
        timeout=timeout,
    )


def _exit(
    listen: str,
    rate: float | str | None,
    memory: int,
    netem_back: str | None,
    key: _Path | None,
    insecure: bool,
    state_dir: _Path | None,
    timeout: float,
) -> ExitSettings:
    return ExitSettings(
        listen=_address(listen),
        rate=parse_rate(rate) if isinstance(rate, str) else rate,
        memory=memory,
        netem_back=_netem(netem_back),
        key=_path(key),
        insecure=insecure,
        state_dir=_path(state_dir),
        timeout=timeout,
    )


def _each(given: object) -> tuple[Any, ...]:
    """The values of an argument that takes none, one or several."""
    if isinstance(given, Iterable) and not isinstance(given, str | bytes | os.PathLike):
        return tuple(given)
    return () if given is None else (given,)


def _address(address: object) -> str:
    if not isinstance(address, str):
        raise UsageError(f"an address is a string with a port, such as '127.0.0.1:9000', not {address!r}")
    return address


def _paths(addresses: _Paths) -> str:
    return ",".join(map(_address, _each(addresses)))


def _copies(destinations: str | Sequence[_Paths]) -> tuple[str, ...]:
    return tuple(map(_paths, _each(destinations)))


def _rates(rates: _Rates | None) -> tuple[float, ...]:
    lists = (parse_rates(each) if isinstance(each, str) else (each,) for each in _each(rates))
    return tuple(rate for each in lists for rate in each)


def _netem(spec: str | None) -> NetemSpec | None:
    if not isinstance(spec, str | None):
        raise UsageError(f"a netem spec is a string, such as 'loss 20%', not {spec!r}")
    return None if spec is None else parse_netem(spec)


def _source(path: _Path) -> Path:
    # Path("") is the current folder, which would be sent, and with `remove_sent` emptied.
    if path == "" or (source := _path(path)) is None:
        raise UsageError("a path cannot be empty")
    return source


def _path(path: _Path | None) -> Path | None:
    if not isinstance(path, str | os.PathLike | None):  # not shown, since it may be the bytes of a key
        raise UsageError(f"a path is a string or a Path, not {type(path).__name__}")
    return None if path is None else Path(path)
