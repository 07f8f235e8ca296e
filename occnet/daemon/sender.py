"""The sending daemon: one source, in as many attempts as it takes."""

import os
from dataclasses import replace

import trio

from occnet.coding.block import Block
from occnet.coding.code import Code, layout_of
from occnet.daemon.packer import Packer
from occnet.daemon.settings import SendSettings
from occnet.daemon.station import LAST_WORDS_PATIENCE, OnEvent, Station, open_station
from occnet.errors import StaleCopyError, TransferError, UsageError
from occnet.events import Done, Notice
from occnet.files.source import Source, open_source
from occnet.limits import MAX_BLOCK_BYTES, MIN_MTU
from occnet.protocol.feedback_sender import FeedbackSender
from occnet.protocol.one_way_sender import OneWaySender
from occnet.protocol.sender import Consignment, Sender
from occnet.units import format_size
from occnet.wire.data import Terms, symbol_size_for

_ETHERNET_HEADER = 14
_USUAL_MTU = 1500
_SMALLEST_SYMBOL = 128

_MAX_STALE_RETRIES = 3
_MAX_ATTEMPTS = 100


async def run_sender(settings: SendSettings, on_event: OnEvent) -> Done:
    async with open_station(settings, "sender", on_event) as station:
        code = settings.code or Code.choose()
        symbol_size = _symbol_size(settings, code, station)
        warnings: list[str] = []
        source = await trio.to_thread.run_sync(
            open_source, settings.source, settings.name, warnings.append, abandon_on_cancel=True
        )
        for warning in warnings:
            on_event(Notice(message=warning))
        consignment = Consignment(
            transfer=0,
            name=source.name,
            stream_size=source.stream_size,
            manifest_size=source.manifest_size,
            symbol_size=symbol_size,
            code=code,
            fixed_k=settings.code is not None,
            terms=Terms(settings.rate, settings.expect_loss, settings.expect_outage),
        )
        try:
            return await _send(settings, station, source, consignment, on_event)
        finally:
            source.close()


async def _send(
    settings: SendSettings, station: Station, source: Source, consignment: Consignment, on_event: OnEvent
) -> Done:
    started = trio.current_time()
    stale_retries = 0
    for attempt in range(1, _MAX_ATTEMPTS + 1):
        sender = _new_sender(settings, station, replace(consignment, transfer=int.from_bytes(os.urandom(8))))
        again = False
        try:
            await _attempt(settings, station, source, sender)
            stale_retries += isinstance(sender.outcome, StaleCopyError)
            again = sender.may_try_again and stale_retries <= _MAX_STALE_RETRIES and attempt < _MAX_ATTEMPTS
        finally:
            await station.stop("interrupted")
            if not again:
                outcome = _conclude(
                    station, sender, trio.current_time() - started if attempt > 1 else None, on_event
                )
        if not again:
            break
        on_event(Notice(message=f"{sender.outcome}; sending what is missing"))
        source.rewind()
    if isinstance(outcome, Done):
        return outcome
    raise outcome


def _new_sender(settings: SendSettings, station: Station, consignment: Consignment) -> Sender:
    if settings.one_way:
        return OneWaySender(station.context, consignment, settings.rounds, trio.current_time())
    return FeedbackSender(station.context, consignment, settings.timeout, trio.current_time())


async def _attempt(settings: SendSettings, station: Station, source: Source, sender: Sender) -> None:
    consignment = sender.consignment
    packer = Packer(
        source,
        station.context.key,
        consignment.transfer,
        consignment.symbol_size,
        discard=settings.discard,
        rounds=settings.rounds,
    )
    is_pipe = source.stream_size is None
    wanted = trio.lowlevel.ParkingLot()

    async def read() -> None:
        try:
            while True:
                while request := sender.request():
                    block = await trio.to_thread.run_sync(packer.pack, request, abandon_on_cancel=is_pipe)
                    sender.supply(request, block, trio.current_time())
                    station.driver.wake()
                await wanted.park()
        except TransferError as error:
            sender.fail(error, trio.current_time())
            station.driver.wake()

    def after_step(now: float) -> bool:
        station.report_events()
        if wanted and sender.request():
            wanted.unpark()
        return sender.outcome is not None

    async with trio.open_nursery() as nursery:
        nursery.start_soon(read)
        await station.run(sender, after_step)
        nursery.cancel_scope.cancel()
    # A one-way sender's last packets may still be waiting out a shim's delay.
    await station.driver.finish(sender, settings.timeout if settings.one_way else LAST_WORDS_PATIENCE)


def _conclude(
    station: Station, sender: Sender, seconds: float | None, on_event: OnEvent
) -> Done | TransferError:
    outcome = sender.outcome or TransferError("interrupted")
    if isinstance(outcome, Done) and seconds:
        outcome = replace(outcome, seconds=seconds, goodput_bps=8 * outcome.bytes / seconds)
    station.context.counters.transfers_failed += not isinstance(outcome, Done)
    station.report_events()
    on_event(station.statistics())
    on_event(outcome if isinstance(outcome, Done) else sender.failure())
    return outcome


def _symbol_size(settings: SendSettings, code: Code, station: Station) -> int:
    next_hop = station.context.next_hop
    headers = next_hop.frame_overhead - _ETHERNET_HEADER
    first_link = max(MIN_MTU, next_hop.max_payload + headers) if next_hop.max_payload else _USUAL_MTU
    mtu = settings.mtu or min(_USUAL_MTU, first_link)
    size = symbol_size_for(mtu - headers, code.aperture, station.context.seal.size)
    if size < _SMALLEST_SYMBOL:
        raise UsageError(f"an aperture of {code.aperture} leaves no room for a symbol in an MTU of {mtu}")
    if settings.code and (needed := Block.size_at_relay(layout_of(code), size)) > MAX_BLOCK_BYTES:
        raise UsageError(
            f"a block of this code takes {format_size(needed)} at a relay, and the limit is "
            f"{format_size(MAX_BLOCK_BYTES)}; lower --k, --chunks or --mtu"
        )
    return size
