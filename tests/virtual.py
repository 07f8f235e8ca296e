"""Real protocol nodes and real shims, in virtual time. Only the sockets and threads are absent."""

import math
import os
import shutil
import tempfile
import weakref
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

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
from occnet.lab.testbed.topology import SENDER, Impairment, Topology
from occnet.limits import DEFAULT_MEMORY, DEFAULT_TIMEOUT
from occnet.netem.schedules.timed_replay import TimedReplay
from occnet.netem.shim import open_shim
from occnet.netem.spec import parse_netem
from occnet.protocol.node import TICK, Context
from occnet.protocol.receiver.node import Receiver
from occnet.protocol.receiver.states import FINAL, TAKING_BLOCKS, State
from occnet.protocol.relay.node import Relay
from occnet.protocol.sender.base import TransferSpec
from occnet.protocol.sender.feedback import FeedbackSender
from occnet.protocol.sender.one_way import OneWaySender
from occnet.protocol.supervisor import Supervisor
from occnet.wire.data import LinkAssumptions
from occnet.wire.versions import LATEST_VERSION

SYMBOL_SIZE = 1408
MIB = 1 << 20


def noise(size, seed=0):
    return np.random.default_rng(seed).bytes(size)


def _bare(node):
    """A test may have put a node under a supervisor."""
    return node._node if isinstance(node, Supervisor) else node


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
    source: object
    inbox: list = field(default_factory=list)
    copies: dict = field(default_factory=dict)  # by receiver: what it stored, and when
    attempts: int = 1

    @property
    def received(self):
        """At the receiver that was last."""
        return next((data for data, _ in reversed(self.copies.values())), None)

    @property
    def finished(self):
        return next((time for _, time in reversed(self.copies.values())), None)

    @property
    def goodput(self):
        return 8 * len(self.data) / max(self.finished - self.started, TICK)


class Via(NamedTuple):
    """A previous hop's address, at a node that has several."""

    link: int
    peer: object


class VirtualNetwork:
    """The nodes and links of a topology, under their numbers in it. Node 0 stands for all senders."""

    tries_again = True  # as the daemon does

    def __init__(
        self,
        topology,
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
        self.topology = topology
        self._addresses = self._name_next_hops()
        self.links = [Link(link.forward.netem, link.back, self.rng) for link in topology.links]
        self._branches = [topology.destinations(node) for node in topology.nodes]
        self._leaving = [[link for paths in branches for link in paths] for branches in self._branches]
        self._entering = [topology.entering(node) for node in topology.nodes]
        self._order = [node for node in reversed(topology.last_first) if node != SENDER]
        self._unpackers, self._decoders = {}, {}
        self.nodes = [None] * len(topology.names)
        for index in sorted(self._order, key=lambda node: (node not in topology.receivers, node)):
            self.restart(index)
        self.transfers = {}
        self._logical = {}  # the first attempt's id, by those of later ones
        self.events = {index: [] for index in range(len(self.nodes))}
        self._inboxes = [[] for _ in self.nodes]
        self.folder = Path(tempfile.mkdtemp(prefix="occnet-virtual-", dir=_memory_backed_folder()))
        weakref.finalize(self, shutil.rmtree, self.folder)
        self._actions = []

    @property
    def receiver(self):
        return _bare(self.nodes[self.topology.receivers[0]])

    def node(self, name):
        return self.topology.names.index(name)

    def link(self, start, end):
        ends = self.node(start), self.node(end)
        return self.links[[link[:2] for link in self.topology.links].index(ends)]

    def folder_of(self, transfer, receiver):
        return self._folder_of(
            next(number for number, each in self.transfers.items() if each is transfer), receiver
        )

    def rewire(self, start, end, instead):
        """Let a link lead elsewhere, even where no topology would allow it."""
        link = self.links.index(self.link(start, end))
        self._entering[self.node(end)].remove(link)
        self._entering[self.node(instead)].append(link)
        self._addresses[link] = instead
        if self.node(start) != SENDER:
            self.restart(self.node(start))

    def context(self, key, index=SENDER):
        branches = [len(paths) for paths in self._branches[index]] or [1]
        rng = np.random.default_rng(self.rng.integers(1 << 62))
        context = Context(key, rng, branches, rng.bytes)
        for route, link in zip(context.routes, self._leaving[index], strict=False):
            route.name = self._addresses.get(link, route.name)
        return context

    def restart(self, index, rate=None, expected_loss=None):
        self.kill(index)
        limits = {"memory": self.memory, "timeout": self.timeout}
        if index in self.topology.receivers:
            self.nodes[index] = Receiver(self.context(self.key, index), **limits)
        else:
            context = self.context(self.key and self.key.for_relays(), index)
            self.nodes[index] = Relay(context, rate=rate, expected_loss=expected_loss, **limits)

    def kill(self, index):
        for arriving in [each for each in self._unpackers if each.node is self.nodes[index]]:
            self._close(arriving)
        self.nodes[index] = None

    def replay(self, schedule, start=0.0):
        """As `--schedule-start` does, with a `LinkSchedule` for each link. The rows set the pace."""
        earliest = min(rows.sent[0] for rows in schedule)
        for link, rows in zip(self.links, schedule, strict=True):
            link.forward.append(TimedReplay(rows, start - earliest))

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
        as_pipe=False,
    ):
        key = self.key if key is ... else key
        (path := self.folder / f"in-{len(self.transfers)}").write_bytes(data)
        if as_pipe:
            weakref.finalize(self, os.close, descriptor := os.open(path, os.O_RDONLY))
        source = open_source(descriptor if as_pipe else (path,), "data", print)
        spec = TransferSpec(
            transfer=int(self.rng.integers(1 << 62)),
            name="data",
            stream_size=source.stream_size,
            manifest_size=source.manifest_size,
            symbol_size=symbol_size,
            code=code or Code.choose(),
            fixed_k=code is not None,
            assumptions=LinkAssumptions(max(rate) if isinstance(rate, tuple) else rate, loss, outage),
            rates=rate if isinstance(rate, tuple) else (),
            version=version,
            parity=parity,
            expected_size=expected_size(source, compress=True) if one_way and version > 1 else None,
        )
        sender, packer = self._attempt(source, spec, key, one_way, rounds)
        self.transfers[spec.transfer] = Transfer(data, sender, packer, self.now, source)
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
        for index in self._order:
            for link in self._entering[index]:
                self._carry(link, index)
            inbox, self._inboxes[index] = self._inboxes[index], []
            if self.nodes[index]:
                self._step_node(index, self.nodes[index], inbox, peer=None)
        for index in range(len(self.links)):
            self._carry_back(index)
        for index, node in enumerate(self.nodes):
            if isinstance(_bare(node), Receiver):
                self._store(index)
        self.now = max(now + self.tick, min(self._next_time(), now + 1.0))

    def of_kind(self, index, kind):
        return [event for event in self.events[index] if isinstance(event, kind)]

    def _folder_of(self, number, receiver):
        return self.folder / f"out-{number}-{receiver}"

    def _name_next_hops(self):
        return {index: self.topology.names[link.end] for index, link in enumerate(self.topology.links)}

    def _attempt(self, source, spec, key, one_way=False, rounds=1, earlier=None):
        if one_way:
            sender = OneWaySender(self.context(key), spec, rounds, self.now)
        else:
            sender = FeedbackSender(self.context(key), spec, self.timeout, self.now, earlier)
        packer = Packer(
            source,
            key,
            spec.transfer,
            spec.symbol_size,
            discard=False,
            rounds=rounds,
            started_ns=0,
            version=spec.version,
            one_way=one_way,
        )
        return sender, packer

    def _try_again(self, transfer):
        earlier = transfer.sender
        spec = replace(earlier.spec, transfer=int(self.rng.integers(1 << 62)))
        self._logical[spec.transfer] = self._logical.get(earlier.spec.transfer, earlier.spec.transfer)
        transfer.source.rewind()
        transfer.sender, transfer.packer = self._attempt(
            transfer.source, spec, earlier.context.key, earlier=earlier
        )
        transfer.attempts += 1

    def _is_over(self):
        in_flight = any(shim.pending for link in self.links for shim in link.forward)
        sending = any(not transfer.sender.outcome for transfer in self.transfers.values())
        relaying = any(
            isinstance(_bare(node), Relay) and node.deadline() < self.now + 0.1 for node in self.nodes
        )
        receiving = any(isinstance(node, Receiver) and node.transfers for node in map(_bare, self.nodes))
        return not (sending or in_flight or relaying or any(self._inboxes) or receiving)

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
            if self.tries_again and transfer.sender.may_try_again:
                self._try_again(transfer)

    def _step_node(self, index, node, inbox, peer, eager=False):
        for route, link in zip(node.context.routes, self._leaving[index], strict=False):
            if (allowance := self.links[link].forward[-1].allowance(self.now)) is not None:
                route.scheduled, route.allowance = True, allowance
                eager |= allowance > 0
        if not (inbox or eager or node.deadline() <= self.now):
            return
        for batch in inbox:
            node.receive(batch, self.now)
        for batch in node.transmit(self.now):
            if batch.is_downstream:
                link = self.links[self._leaving[index][batch.peer.index]]
                link.offered += len(batch.rows)
                if not link.is_down(self.now):
                    link.forward[-1].submit(batch._replace(peer=peer or "upstream"), self.now)
            else:
                via = batch.peer if isinstance(batch.peer, Via) else Via(self._entering[index][0], batch.peer)
                link = self.links[via.link]
                link.upstream += len(batch.rows)
                if not link.is_down(self.now):
                    link.back[-1].submit(batch._replace(peer=via.peer), self.now)
        while node.context.events:
            event = node.context.events.popleft()
            if isinstance(event, Done | Failed | Notice):
                self.events[index].append(event)

    def _carry(self, index, end):
        link = self.links[index]
        for shim in link.forward:
            for batch in shim.release(self.now):
                link.carried += len(batch.rows)
                for each in link.tap(batch) if link.tap else [batch]:
                    is_one_of_several = len(self._entering[end]) > 1
                    self._inboxes[end].append(
                        each._replace(peer=Via(index, each.peer)) if is_one_of_several else each
                    )

    def _carry_back(self, index):
        link, start = self.links[index], self.topology.links[index].start
        for shim in link.back:
            for batch in shim.release(self.now):
                if not link.forward[-1].is_up(self.now):
                    continue
                arrived = [Datagrams(batch.rows.copy(), NextHopId(self._leaving[start].index(index)))]
                arrived = link.tap_back(arrived[0]) if link.tap_back else arrived
                if start and batch.peer == "upstream":
                    self._inboxes[start] += arrived
                elif not start and batch.peer in self.transfers:
                    self.transfers[batch.peer].inbox += arrived

    def _store(self, index):
        receiver = _bare(self.nodes[index])
        while receiver.jobs:
            job = receiver.jobs.popleft()
            if job.transfer.state not in FINAL:
                self._work_on(job, index)
            if job.transfer.state not in TAKING_BLOCKS or not job.solver:
                self._close(job.transfer)
                job.transfer.released(self.now)
        self._step_node(index, self.nodes[index], [], None, eager=bool(receiver.context.events))

    def _close(self, arriving):
        if unpacker := self._unpackers.pop(arriving, None):
            unpacker.close(salvage=False)
        if decoder := self._decoders.pop(arriving, None):
            decoder.close()

    def _decode(self, job):
        if not job.header:
            return [(job.number, job.solver.solve())]
        decoder = self._decoders.setdefault(job.transfer, BlockDecoder(job.transfer.id, self.folder))
        blocks = list(decoder.decode(job.header, job.solver, job.transfer.room_to_retain()))
        job.transfer.decoded(decoder.progress())
        return blocks

    def _work_on(self, job, index):
        """What the daemon's worker does, without its threads. All checking is the product's."""
        arriving, first_id = job.transfer, self._logical.get(job.transfer.id, job.transfer.id)
        out = self._folder_of(first_id, index)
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
                if transfer := self.transfers.get(first_id):
                    transfer.copies[index] = (out / "data").read_bytes(), self.now
                (out / "data").unlink()
        except TransferError as error:
            arriving.fault(error, self.now)


class VirtualLine(VirtualNetwork):
    """Node i sends on link i. Each link is a netem spec."""

    tries_again = False

    def __init__(self, forward, back=None, **options):
        super().__init__(Topology.line([*map(Impairment, forward)], back or [""] * len(forward)), **options)

    def _name_next_hops(self):
        return {}
