"""A connection through a tunnel, as a trio stream."""

import operator
from collections.abc import Callable
from types import TracebackType

import trio

from occnet.protocol.tunnel.connection import Connection

_USUAL_READ = 64 << 10


class _Exclusive:
    """Keeps two tasks from using one half of a stream at once."""

    def __init__(self, use: str) -> None:
        self._use = use
        self._is_held = False

    def __enter__(self) -> None:
        if self._is_held:
            raise trio.BusyResourceError(f"another task is {self._use} on this stream")
        self._is_held = True

    def __exit__(self, *_: object) -> None:
        self._is_held = False


class TunnelStream(trio.abc.HalfCloseableStream):
    """One connection through a tunnel.

    The other end reads an end of file only after `send_eof` or `aclose`. If the stream is closed by an error
    or a cancellation, or the tunnel fails, the other end gets `trio.BrokenResourceError` instead.
    """

    def __init__(self, connection: Connection, wake: Callable[[], None]) -> None:
        self._connection = connection
        self._wake = wake
        self._waiting = trio.lowlevel.ParkingLot()
        self._sending, self._receiving = _Exclusive("sending"), _Exclusive("receiving")
        self._has_sent_eof = False
        connection.on_change = self._waiting.unpark_all

    async def send_all(self, data: bytes | bytearray | memoryview) -> None:
        with self._sending:
            await trio.lowlevel.checkpoint_if_cancelled()
            rest = memoryview(data if isinstance(data, bytes) else bytes(memoryview(data)))
            self._check_writable()
            while rest:
                room = await self._wait_for_room()
                self._connection.write(bytes(rest[:room]))
                self._wake()
                rest = rest[room:]
            await trio.lowlevel.cancel_shielded_checkpoint()

    async def wait_send_all_might_not_block(self) -> None:
        with self._sending:
            await trio.lowlevel.checkpoint()
            await self._wait_for_room()

    async def send_eof(self) -> None:
        with self._sending:
            await trio.lowlevel.checkpoint()
            if not self._has_sent_eof or self._connection.is_closed:
                self._check_writable()
                self._has_sent_eof = True
                self._connection.finish()
                self._wake()

    async def receive_some(self, max_bytes: int | None = None) -> bytes:
        most = _USUAL_READ if max_bytes is None else operator.index(max_bytes)
        if most < 1:
            raise ValueError("max_bytes must be at least 1")
        connection = self._connection
        with self._receiving:
            if connection.is_readable or connection.is_closed:
                await trio.lowlevel.checkpoint()
            while not (connection.is_readable or connection.is_closed):
                await self._waiting.park()
            if connection.is_closed:
                raise trio.ClosedResourceError("this stream has been closed")
            if connection.is_broken:
                raise self._broken()
            data = connection.read(most)
            if connection.owes_window:
                self._wake()
            return data

    async def aclose(self) -> None:
        """What was sent is still delivered. When cancelled it resets, unless `send_eof` came first."""
        is_cancelled = trio.current_effective_deadline() == -float("inf")
        if is_cancelled and not self._has_sent_eof:
            self.reset()
        else:
            self._connection.close()
            self._notice_closing()
        await trio.lowlevel.checkpoint()

    async def __aexit__(
        self, kind: type[BaseException] | None, error: BaseException | None, traceback: TracebackType | None
    ) -> None:
        if error:
            self.reset()
        await self.aclose()

    def reset(self) -> None:
        """Close the stream as failed. It does nothing to one that is closed already."""
        self._connection.abort()
        self._notice_closing()

    def _notice_closing(self) -> None:
        self._waiting.unpark_all()
        self._wake()

    def _check_writable(self) -> None:
        connection = self._connection
        if connection.is_closed or self._has_sent_eof:
            raise trio.ClosedResourceError("this stream has been closed for sending")
        if connection.failure or connection.is_cut_off:
            raise self._broken()

    def _broken(self) -> trio.BrokenResourceError:
        self._connection.is_in_doubt = False
        return trio.BrokenResourceError(self._connection.failure or "the other end has closed the stream")

    async def _wait_for_room(self) -> int:
        while True:
            self._check_writable()
            if room := self._connection.writable:
                return room
            await self._waiting.park()
