"""Daemons of this process on loopback, and the things that tests put around them."""

import os
import socket
from functools import partial

import trio

import occnet
from tests.system.helpers import MIB, endpoint

ONE_WAY = {"one_way": True, "rate": "10mbit", "expect_loss": 0.1}
PATIENCE = 60


async def until(condition):
    with trio.fail_after(PATIENCE):
        while not (result := condition()):  # noqa: ASYNC110
            await trio.sleep(0.01)
    return result


class Events(list):
    def of(self, *kinds):
        return [event for event in self if isinstance(event, kinds)]

    async def wait_for(self, *kinds, count=1):
        await until(lambda: len(self.of(*kinds)) >= count)
        return self.of(*kinds)[count - 1]


class Running:
    """A call of the API in the background. `result` is what it returned or raised."""

    def __init__(self, nursery, function, *arguments, **options):
        self.events, self.result, self.scope, self.ended = Events(), None, trio.CancelScope(), False
        nursery.start_soon(self._run, partial(function, *arguments, on_event=self.events.append, **options))

    async def _run(self, call):
        with self.scope:
            try:
                self.result = await call()
            except occnet.OccnetError as error:
                self.result = error
        self.ended = True

    async def end(self):
        await until(lambda: self.ended)
        return self.result


async def start_receiver(nursery, out, **options):
    receiver = Running(nursery, occnet.receive, "127.0.0.1:0", out, **options)
    receiver.address = (await receiver.events.wait_for(occnet.Listening)).address
    return receiver


class Gate:
    """A one-way link that keeps what it is offered, and passes it on only while it is open."""

    def __init__(self, nursery, to, is_open=True):
        self.is_open, self.seen, self._to = is_open, [], endpoint(to)
        self._socket = socket.socket(type=socket.SOCK_DGRAM)
        self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4 * MIB)
        self._socket.bind(("127.0.0.1", 0))
        self.address = f"127.0.0.1:{self._socket.getsockname()[1]}"
        nursery.start_soon(self._run)

    def replay(self):
        self._pass_on()
        for datagram in self.seen:
            self._socket.sendto(datagram, self._to)

    async def _run(self):
        with self._socket:
            while True:
                await trio.lowlevel.wait_readable(self._socket)
                self._pass_on()

    def _pass_on(self):
        while True:
            try:
                datagram, source = self._socket.recvfrom(65536, socket.MSG_DONTWAIT)
            except BlockingIOError:
                return
            if source != self._to:
                self.seen.append(datagram)
                if self.is_open:
                    self._socket.sendto(datagram, self._to)


def open_pipe():
    reading, writing = os.pipe()
    return open(reading, "rb", buffering=0), open(writing, "wb", buffering=0)
