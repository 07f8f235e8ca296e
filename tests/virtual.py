"""A line of real protocol nodes and real shims, in virtual time. Only the sockets and threads are absent."""

import math
import os
import shutil
import tempfile
import weakref
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from occnet.coding.code import Code
from occnet.daemon.receive.decoder import BlockDecoder
from occnet.daemon.receive.unpacker import Unpacker
from occnet.daemon.send.packer import Packer
from occnet.datagrams import FRAME_OVERHEAD_IPV4, Datagrams, NextHopId
from occnet.errors import TransferError
from occnet.events import Done, Failed, Notice
from occnet.files.reading.compression import expected_size
from occnet.files.reading.source import open_source
from occnet.files.storing.destination import Destination
from occnet.limits import DEFAULT_MEMORY, DEFAULT_TIMEOUT
from occnet.netem.shim import open_shim
from occnet.netem.spec import parse_netem
from occnet.protocol.node import TICK, Context
from occnet.protocol.receiver.node import Receiver
from occnet.protocol.receiver.states import FINAL, TAKING_BLOCKS, State
from occnet.protocol.relay.node import Relay
from occnet.protocol.sender.base import TransferSpec
from occnet.protocol.sender.feedback import FeedbackSender
from occnet.protocol.sender.one_way import OneWaySender
from occnet.wire.data import LinkAssumptions
from occnet.wire.versions import LATEST_VERSION

SYMBOL_SIZE = 1408
MIB = 1 << 20


def noise(size, seed=0):
    return np.random.default_rng(seed).bytes(size)


def _memory_backed_folder():
    """Syncing a real disk would take most of a test's time. A container's /dev/shm may be too small."""
    roomy = os.access("/dev/shm", os.W_OK) and shutil.disk_usage("/dev/shm").free > 2 << 30
    return "/dev/shm" if roomy else None


class Link:
    """Both directions of one link. `change` swaps its impairment; packets under way still arrive."""

    def __init__(self, forward, back, rng, trace=None):
        self._rng = rng
        self.forward, self.back = [], []
        self.outages = []
        self.tap = self.tap_back = None  # each sees a batch, and returns those to deliver
        self.offered = self.carried = self.upstream = 0
        self.change(forward, back, trace)

    def change(self, forward, back=None, trace=None):
        for shims, spec, chances in ((self.forward, forward, trace), (self.back, back, None)):
            if spec is not None:
                seeded = parse_netem(f"{spec} seed {self._rng.integers(1 << 31)}")
                shims.append(
                    open_shim(
                        spec=seeded,
                        trace=chances,
                        schedule=None,
                        link=None,
                        frame_overhead=FRAME_OVERHEAD_IPV4,
                    )
                )

    def is_down(self, now):
        return any(start <= now < stop for start, stop in self.outages)


@dataclass
class Transfer:
    data: bytes
    sender: object
    packer: Packer
    started: float
    inbox: list = field(default_factory=list)
    received: bytes | None = None
    finished: float | None = None

    @property
    def goodput(self):
        return 8 * len(self.data) / max(self.finished - self.started, TICK)


class VirtualLine:
    def __init__(
        self,
        forward,
        back=None,
        *,
        seed=0,
        key=None,
        timeout=DEFAULT_TIMEOUT,
        memory=DEFAULT_MEMORY,
        tick=TICK,
    ):
        self.rng = np.random.default_rng(seed)
        self.now = 0.0
        self.key, self.timeout, self.memory, self.tick = key, timeout, memory, tick
        back = back or [""] * len(forward)
        self.links = [Link(f, b, self.rng) for f, b in zip(forward, back, strict=True)]
        self.receiver = Receiver(self.context(key), memory=memory, timeout=timeout)
        self.nodes = [None] * len(forward) + [self.receiver]  # node i sends on links[i]; senders are apart
        for index in range(1, len(forward)):
            self.restart(index)
        self.transfers = {}
        self.events = {index: [] for index in range(len(self.nodes))}
        self._inboxes = [[] for _ in self.nodes]
        self._unpackers, self._decoders = {}, {}
        self.folder = Path(tempfile.mkdtemp(prefix="occnet-virtual-", dir=_memory_backed_folder()))
        weakref.finalize(self, shutil.rmtree, self.folder)
        self._actions = []

    def context(self, key):
        return Context(key, np.random.default_rng(self.rng.integers(1 << 62)))

    def restart(self, index, rate=None, expected_loss=None):
        context = self.context(self.key and self.key.for_relays())
        self.nodes[index] = Relay(
            context, rate=rate, expected_loss=expected_loss, memory=self.memory, timeout=self.timeout
        )

    def kill(self, index):
        self.nodes[index] = None

    def at(self, time, action):
        self._actions = sorted([*self._actions, (time, action)], key=lambda pair: pair[0])

    def send(
        self,
        data,
        *,
        rate=None,
        one_way=False,
        loss=None,
        outage=0.0,
        rounds=1,
        code=None,
        symbol_size=SYMBOL_SIZE,
        key=...,
        version=LATEST_VERSION,
        parity=None,
    ):
        key = self.key if key is ... else key
        (path := self.folder / f"in-{len(self.transfers)}").write_bytes(data)
        source = open_source((path,), "data", print)
        spec = TransferSpec(
            transfer=int(self.rng.integers(1 << 62)),
            name="data",
            stream_size=source.stream_size,
            manifest_size=source.manifest_size,
            symbol_size=symbol_size,
            code=code or Code.choose(),
            fixed_k=code is not None,
            assumptions=LinkAssumptions(rate, loss, outage),
            version=version,
            parity=parity,
            expected_size=expected_size(source, compress=True) if one_way and version > 1 else None,
        )
        if one_way:
            sender = OneWaySender(self.context(key), spec, rounds, self.now)
        else:
            sender = FeedbackSender(self.context(key), spec, self.timeout, self.now)
        packer = Packer(
            source,
            key,
            spec.transfer,
            symbol_size,
            discard=False,
            rounds=rounds,
            started_ns=0,
            version=version,
            one_way=one_way,
        )
        self.transfers[spec.transfer] = Transfer(data, sender, packer, self.now)
        return self.transfers[spec.transfer]

    def deliver(self, index, batch):
        """Hand a node datagrams that came by no link of the line."""
        self._inboxes[index].append(batch)

    def run(self, limit=600.0, until=None):
        """Run until all is over. A line that is still going at the limit has hung."""
        while not (until() if until else self._is_over()):
            assert self.now < limit, "the line has hung"
            self.step()

    def step(self):
        now = self.now
        while self._actions and self._actions[0][0] <= now:
            self._actions.pop(0)[1]()
        self._step_senders()
        for index in range(1, len(self.nodes)):
            self._carry(index - 1)
            inbox, self._inboxes[index] = self._inboxes[index], []
            if self.nodes[index]:
                self._step_node(index, self.nodes[index], inbox, peer=None)
        for index in range(len(self.links)):
            self._carry_back(index)
        self._store()
        self.now = max(now + self.tick, min(self._next_time(), now + 1.0))

    def of_kind(self, index, kind):
        return [event for event in self.events[index] if isinstance(event, kind)]

    def _is_over(self):
        in_flight = any(shim.pending for link in self.links for shim in link.forward)
        sending = any(not transfer.sender.outcome for transfer in self.transfers.values())
        relaying = any(node and node.deadline() < self.now + 0.1 for node in self.nodes[1:-1])
        return not (sending or in_flight or relaying or any(self._inboxes) or self.receiver.transfers)

    def _next_time(self):
        if any(self._inboxes) or any(t.inbox or t.sender.request() for t in self.transfers.values()):
            return self.now
        nodes = [*filter(None, self.nodes), *(transfer.sender for transfer in self.transfers.values())]
        shims = [shim.deadline() for link in self.links for shim in link.forward + link.back]
        times = [node.deadline() for node in nodes] + [time for time in shims if time is not None]
        return min([math.inf, *times, *(time for time, _ in self._actions[:1])])

    def _step_senders(self):
        for number, transfer in self.transfers.items():
            while request := transfer.sender.request():
                transfer.sender.supply(request, transfer.packer.pack(request), self.now)
            inbox, transfer.inbox = transfer.inbox, []
            self._step_node(0, transfer.sender, inbox, peer=number, eager=not transfer.sender.outcome)

    def _step_node(self, index, node, inbox, peer, eager=False):
        if not (inbox or eager or node.deadline() <= self.now):
            return
        for batch in inbox:
            node.receive(batch, self.now)
        for batch in node.transmit(self.now):
            if batch.is_downstream:
                link = self.links[index]
                link.offered += len(batch.rows)
                if not link.is_down(self.now):
                    link.forward[-1].submit(batch._replace(peer=peer or "upstream"), self.now)
            else:
                link = self.links[index - 1]
                link.upstream += len(batch.rows)
                if not link.is_down(self.now):
                    link.back[-1].submit(batch, self.now)
        while node.context.events:
            event = node.context.events.popleft()
            if isinstance(event, Done | Failed | Notice):
                self.events[index].append(event)

    def _carry(self, index):
        link = self.links[index]
        for shim in link.forward:
            for batch in shim.release(self.now):
                link.carried += len(batch.rows)
                self._inboxes[index + 1] += link.tap(batch) if link.tap else [batch]

    def _carry_back(self, index):
        link = self.links[index]
        for shim in link.back:
            for batch in shim.release(self.now):
                arrived = [Datagrams(batch.rows.copy(), NextHopId(0))]
                arrived = link.tap_back(arrived[0]) if link.tap_back else arrived
                if index and batch.peer == "upstream":
                    self._inboxes[index] += arrived
                elif not index and batch.peer in self.transfers:
                    self.transfers[batch.peer].inbox += arrived

    def _store(self):
        while self.receiver.jobs:
            job = self.receiver.jobs.popleft()
            if job.transfer.state not in FINAL:
                self._work_on(job)
            if job.transfer.state not in TAKING_BLOCKS or not job.solver:
                if unpacker := self._unpackers.pop(job.transfer, None):
                    unpacker.close(salvage=False)
                if decoder := self._decoders.pop(job.transfer, None):
                    decoder.close()
                job.transfer.released(self.now)
        self._step_node(len(self.links), self.receiver, [], None, eager=bool(self.receiver.context.events))

    def _decode(self, job):
        if not job.header:
            return [(job.number, job.solver.solve())]
        decoder = self._decoders.setdefault(job.transfer, BlockDecoder(job.transfer.id, self.folder))
        blocks = list(decoder.decode(job.header, job.solver, job.transfer.room_to_retain(job)))
        job.transfer.decoded(decoder.progress())
        return blocks

    def _work_on(self, job):
        """What the daemon's worker does, without its threads. All checking is the product's."""
        arriving, out = job.transfer, self.folder / f"out-{job.transfer.id}"
        if arriving not in self._unpackers:
            self._unpackers[arriving] = Unpacker(self.key, arriving.id, arriving.one_way, arriving.version)
        unpacker = self._unpackers[arriving]
        try:
            if job.solver:
                progress = None
                for number, symbols in self._decode(job):
                    piece = unpacker.open(number, symbols).piece
                    if not unpacker.sink:
                        unpacker.begin(piece, Destination(out, overwrite=False, max_size=None))
                        arriving.accept(self.now)
                    progress = unpacker.store(piece)
                arriving.stored(job, progress, self.now)
            if arriving.state == State.COMMITTING:
                arriving.committed(*unpacker.commit(), self.now)
                if transfer := self.transfers.get(arriving.id):
                    transfer.received, transfer.finished = (out / "data").read_bytes(), self.now
                (out / "data").unlink()
        except TransferError as error:
            arriving.fault(error, self.now)
