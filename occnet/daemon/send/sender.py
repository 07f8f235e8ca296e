"""The sending daemon: one source, in as many attempts as it takes.

Imports are most of the time that a small transfer takes, so each mode's code is loaded only for that mode.
"""

import os
from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from functools import partial

import trio

from occnet.coding.block import Block
from occnet.coding.code import Code, layout_of
from occnet.coding.redundancy import is_clean_link
from occnet.daemon.checks import needing_latest_wire
from occnet.daemon.runtime import LAST_WORDS_PATIENCE, OnEvent, Runtime, open_runtime
from occnet.daemon.send.clock import start_time_ns
from occnet.daemon.send.outcome import Ending, preparing_removal
from occnet.daemon.send.packer import Packer
from occnet.daemon.settings import SendSettings
from occnet.errors import OlderNodeError, StaleCopyError, TransferError, UsageError
from occnet.events import Done, Failed, Notice
from occnet.files.reading.compression import expected_size
from occnet.files.reading.source import Source, open_source
from occnet.files.state import state_folder
from occnet.limits import MAX_BLOCK_BYTES
from occnet.protocol.sender.base import Sender, TransferSpec
from occnet.protocol.sender.symbol_sizer import SMALLEST_SYMBOL
from occnet.units import format_size
from occnet.wire.data import LinkAssumptions, symbol_size_for
from occnet.wire.end_to_end.challenge import split_challenge
from occnet.wire.versions import FIRST_VERSION

OnEnd = Callable[[Done | Failed], None]

_NARROW_APERTURE, _KEYED_APERTURE = 32, 64

_MAX_STALE_RETRIES = 3
_MAX_ATTEMPTS = 100


async def run_sender(settings: SendSettings, on_event: OnEvent) -> Done:
    async with open_runtime(settings, "sender", on_event) as runtime:
        warnings: list[str] = []
        opening = partial(
            open_source,
            settings.source,
            settings.name,
            warnings.append,
            settings.keep_going,
            settings.exclude,
            state_folder(settings.state_dir),
        )
        with closing(await trio.to_thread.run_sync(opening, abandon_on_cancel=True)) as source:
            for warning in warnings:
                on_event(Notice(message=warning))
            ending = Ending(source, settings.remove_sent, on_event)
            try:
                async with preparing_removal(source, settings.remove_sent, on_event) as removal:
                    await send_source(settings, runtime, source, on_event, ending.hear)
                    return await ending.finish(removal)
            finally:
                if ending.event:
                    on_event(runtime.statistics())
                    on_event(ending.event)


async def send_source(
    settings: SendSettings, runtime: Runtime, source: Source, on_event: OnEvent, on_end: OnEnd
) -> None:
    """`on_end` hears how the transfer ended, even if it is cancelled. A failure is raised as well."""
    code = settings.code or _usual_code(settings)
    spec = TransferSpec(
        transfer=0,
        name=source.name,
        stream_size=source.stream_size,
        manifest_size=source.manifest_size,
        symbol_size=_symbol_size(settings, code, runtime),
        code=code,
        fixed_symbols=settings.mtu is not None,
        fixed_k=settings.code is not None,
        assumptions=LinkAssumptions(settings.rate, settings.expect_loss, settings.expect_outage),
        version=settings.wire,
        parity=settings.parity,
        rates=settings.rates,
        files=source.entry_count,
    )
    if settings.one_way and settings.wire > FIRST_VERSION:
        size = await trio.to_thread.run_sync(expected_size, source, settings.compress == "auto")
        spec = replace(spec, expected_size=size)
    await _send(settings, runtime, source, spec, on_event, on_end)


async def _send(
    settings: SendSettings,
    runtime: Runtime,
    source: Source,
    spec: TransferSpec,
    on_event: OnEvent,
    on_end: OnEnd,
) -> None:
    earlier_packets = runtime.context.counters.packets_sent
    started = trio.current_time()
    stale_retries, challenge, sender = 0, None, None
    for attempt in range(1, _MAX_ATTEMPTS + 1):
        transfer = int.from_bytes(os.urandom(8)) if challenge is None else challenge
        sender = _new_sender(settings, runtime, replace(spec, transfer=transfer), earlier=sender)
        again = False
        try:
            await _attempt(settings, runtime, source, sender)
            stale_retries += isinstance(sender.outcome, StaleCopyError)
            most_retries = _MAX_STALE_RETRIES * max(1, len(sender.receivers))
            again = sender.may_try_again and stale_retries <= most_retries and attempt < _MAX_ATTEMPTS
            if isinstance(sender.outcome, OlderNodeError) and (option := needing_latest_wire(settings)):
                sender.outcome, again = (
                    TransferError(f"{sender.outcome}, and {option} needs a newer one"),
                    False,
                )
        finally:
            await runtime.stop("interrupted")
            if not again:
                seconds = trio.current_time() - started if attempt > 1 else None
                on_end(_conclude(settings, runtime, source, sender, seconds, earlier_packets))
        if not again:
            break
        reason, challenge = split_challenge(str(sender.outcome))
        if isinstance(sender.outcome, OlderNodeError):
            spec = replace(spec, version=FIRST_VERSION)
            on_event(Notice(message=f"{sender.outcome}; falling back to that"))
        else:
            on_event(Notice(message=f"{reason}; sending what is missing"))
        source.rewind()
    if sender and isinstance(sender.outcome, TransferError):
        raise sender.outcome


def _usual_code(settings: SendSettings) -> Code:
    """A wide vector is waste where no packet mixes symbols, as when the parity is all the redundancy.

    With feedback or on a clean link few packets do, so there the vector makes room for a key's longer tag.
    """
    if settings.one_way and settings.parity and not settings.expect_loss:
        return Code.choose(aperture=_NARROW_APERTURE)
    has_outer_code = settings.wire > FIRST_VERSION and settings.parity != 0
    is_clean = is_clean_link(settings.expect_loss, settings.expect_outage, has_outer_code)
    return Code.choose(
        aperture=_KEYED_APERTURE if settings.key and (is_clean or not settings.one_way) else None
    )


def _new_sender(
    settings: SendSettings, runtime: Runtime, spec: TransferSpec, earlier: Sender | None
) -> Sender:
    if settings.one_way:
        from occnet.protocol.sender.one_way import OneWaySender

        return OneWaySender(runtime.context, spec, settings.rounds, trio.current_time())
    from occnet.protocol.sender.feedback import FeedbackSender

    return FeedbackSender(runtime.context, spec, settings.timeout, trio.current_time(), earlier)


async def _attempt(settings: SendSettings, runtime: Runtime, source: Source, sender: Sender) -> None:
    spec = sender.spec
    packer = Packer(
        source,
        runtime.context.key,
        spec.transfer,
        spec.symbol_size,
        discard=settings.discard,
        rounds=settings.rounds,
        version=spec.version,
        one_way=settings.one_way,
        compress=settings.compress == "auto",
        started_ns=start_time_ns(runtime.context.key, settings.state_dir),
    )
    is_pipe = source.stream_size is None
    wanted = trio.lowlevel.ParkingLot()
    departures = None
    if settings.one_way:
        from occnet.daemon.send.departures import Departures

        departures = Departures(runtime, sender, settings.rounds, settings.timeout)

    async def read() -> None:
        try:
            while True:
                while request := sender.request():
                    # A pipe that is to be rewound must not be left with a thread that still reads it.
                    may_abandon = is_pipe and not request.may_rewind
                    block = await trio.to_thread.run_sync(packer.pack, request, abandon_on_cancel=may_abandon)
                    sender.supply(request, block, trio.current_time())
                    runtime.driver.wake()
                await wanted.park()
        except TransferError as error:
            sender.fail(error, trio.current_time())
            runtime.driver.wake()

    def after_step(now: float) -> bool:
        if departures:
            departures.update(now)
        runtime.report_events()
        if wanted and sender.request():
            wanted.unpark()
        return sender.outcome is not None

    async with trio.open_nursery() as nursery:
        nursery.start_soon(read)
        await runtime.run(sender, after_step)
        nursery.cancel_scope.cancel()
    if departures:
        await departures.confirm()
    else:
        await runtime.driver.finish(sender, LAST_WORDS_PATIENCE)


def _conclude(
    settings: SendSettings,
    runtime: Runtime,
    source: Source,
    sender: Sender,
    seconds: float | None,
    earlier_packets: int,
) -> Done | Failed:
    runtime.report_events()
    if not isinstance(done := sender.outcome, Done):
        runtime.context.counters.transfers_failed += 1
        return sender.failure()
    size, seconds = done.bytes - source.withdrawn_bytes, seconds or done.seconds
    return replace(
        done,
        bytes=size,
        seconds=seconds,
        goodput_bps=8 * size / seconds,
        packets_sent=(done.packets_sent or 0) - earlier_packets,
        discarded=settings.discard,
        withdrawn_files=tuple(os.fsdecode(error.location) for error in source.withdrawn),
    )


def _symbol_size(settings: SendSettings, code: Code, runtime: Runtime) -> int:
    payload = runtime.context.first_payload(settings.mtu)
    size = symbol_size_for(payload, code.aperture, runtime.context.seal.size)
    if size < SMALLEST_SYMBOL:
        raise UsageError(
            f"an aperture of {code.aperture} leaves no room for a symbol in {payload} bytes; raise --mtu"
        )
    if settings.code and (needed := Block.size_at_relay(layout_of(code), size)) > MAX_BLOCK_BYTES:
        raise UsageError(
            f"a block of this code takes {format_size(needed)} at a relay, and the limit is "
            f"{format_size(MAX_BLOCK_BYTES)}; lower --k, --chunks or --mtu"
        )
    return size
