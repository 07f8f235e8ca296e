"""Serves `--record` and `--record-arrivals`: takes note of packets, and does not touch them."""

import time
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import trio

from occnet.daemon.net.uplink import Uplink
from occnet.daemon.settings import (
    DownstreamSettings,
    NodeSettings,
    RelaySettings,
    SendSettings,
    UpstreamSettings,
)
from occnet.datagrams import Datagrams
from occnet.errors import MalformedError, UsageError
from occnet.events import Statistics
from occnet.netem.schedules.arrivals import ArrivalRecorder
from occnet.netem.schedules.record import Recorder, packet_numbers
from occnet.netem.textfile import shown
from occnet.netem.ticks import Floats, to_ticks
from occnet.wire.data import SHORTEST_DATAGRAM, groups_of
from occnet.wire.header import PREFIX_SIZE, Kind, parse_prefix
from occnet.wire.hop_seal import HopSeal

# What a node that is killed may have left unwritten, in seconds.
_WRITE_INTERVAL = 0.25
_LONGEST_WAIT = 60.0  # of a packet in the socket


class Recording:
    """Both files keep one clock, which is Unix time as it stood at the start and does not jump after that."""

    def __init__(self, settings: NodeSettings, seal: HopSeal, cleanup: ExitStack) -> None:
        self.sent: Recorder | None = None
        self.arrivals: ArrivalRecorder | None = None
        self._seal = seal
        self._uplink: Uplink | None = None
        self._latest = -np.inf  # when the latest packet leaves
        offset = time.time() - trio.current_time()
        inputs = {"the key": settings.key}
        if isinstance(settings, SendSettings) and isinstance(settings.source, tuple):
            inputs |= {f"{shown(path)}, which is to be sent": path for path in settings.source}
        if isinstance(settings, DownstreamSettings):
            inputs["the file that is being replayed"] = settings.schedule or settings.trace
            if settings.record:
                link = settings.link or (None if isinstance(settings, RelaySettings) else 1)
                self.sent = Recorder(settings.record, link, offset)
                cleanup.callback(self.sent.close)
                _spare(inputs, self.sent.file.is_at, "--record")
                inputs["the file of --record"] = settings.record
        if isinstance(settings, UpstreamSettings) and settings.record_arrivals:
            self.arrivals = ArrivalRecorder(settings.record_arrivals, offset)
            cleanup.callback(self.arrivals.file.close)
            _spare(inputs, self.arrivals.file.is_at, "--record-arrivals")

    def start(self, uplink: Uplink | None, cleanup: ExitStack) -> None:
        """Replaces the files. Call it once nothing else can refuse the node's options."""
        if self.sent:
            self.sent.file.start()
        if uplink and (arrivals := self.arrivals):
            self._uplink = uplink
            uplink.stamp_arrivals()
            arrivals.note_listening(trio.current_time())
            cleanup.callback(lambda: arrivals.note_listening(trio.current_time()))

    async def keep_writing(self, statistics: Callable[[], Statistics]) -> None:
        while True:
            try:
                await trio.sleep(_WRITE_INTERVAL)
            finally:  # the shortest transfer has a round trip too
                if self.sent and (hops := statistics().next_hops) and hops[0].rtt_seconds:
                    self.sent.note_round_trip(hops[0].rtt_seconds)
            for recorder in (self.sent, self.arrivals):
                if recorder:
                    recorder.flush()

    def note_sent(self, batches: list[Datagrams], leaves: float) -> None:
        """For a link without a shim. `leaves` is when its send queue will have come to the first of them."""
        for batch in batches:
            if self.sent and batch.is_data and batch.is_downstream and (count := len(batch.rows)):
                # The queue may catch up, but it keeps their order.
                times = np.maximum(leaves + batch.spacing * np.arange(count), self._latest)
                leaves, self._latest = leaves + batch.spacing * count, times.item(-1)
                self.sent.add(ticks := to_ticks(times), ticks, packet_numbers(batch.rows))

    def note_arrived(self, batch: Datagrams, now: float) -> None:
        """Only whole and authentic data packets count, so that no stranger can add to the file."""
        if not self.arrivals or batch.rows.shape[1] < SHORTEST_DATAGRAM:
            return
        times = self._arrival_times(batch, now)
        for group in groups_of(batch.rows, slice(PREFIX_SIZE)):
            rows = batch.rows[group]
            try:
                kind = parse_prefix(rows[0, :PREFIX_SIZE].tobytes()).kind
            except MalformedError:
                continue
            if kind in (Kind.DATA, Kind.STREAM) and (good := self._seal.verify(rows)).any():
                self.arrivals.add(rows[good, :SHORTEST_DATAGRAM], times[group][good])

    def _arrival_times(self, batch: Datagrams, now: float) -> Floats:
        """The kernel's, since a node lets packets gather. One that was put together from parts has none."""
        stamps = (
            next((times for each, times in self._uplink.stamped if each is batch), None)
            if self._uplink
            else None
        )
        if stamps is None:
            return np.full(len(batch.rows), now)
        ago = time.time() - stamps
        # Anything else means that the system's clock has been set in between.
        return trio.current_time() - np.where((ago >= 0) & (ago < _LONGEST_WAIT), ago, 0)


def _spare(inputs: dict[str, Path | None], is_at: Callable[[Path], bool], option: str) -> None:
    for what, path in inputs.items():
        if path and is_at(path):
            raise UsageError(f"{option} would overwrite {what}; name another")
