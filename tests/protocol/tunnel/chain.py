"""A tunnel's real nodes and real shims in virtual time, with small programs at its ends."""

import math
from collections import deque
from itertools import pairwise

import numpy as np

from occnet.datagrams import FRAME_OVERHEAD_IPV4, Datagrams, NextHopId
from occnet.limits import DEFAULT_MEMORY, DEFAULT_TIMEOUT
from occnet.netem.shim import open_shim
from occnet.netem.spec import parse_netem
from occnet.protocol.node import TICK, Context
from occnet.protocol.relay.node import Relay
from occnet.protocol.tunnel.entry import EntrySpec, FeedbackEntry
from occnet.protocol.tunnel.exit import Exit
from occnet.protocol.tunnel.one_way import OneWayEntry
from occnet.wire.keys import Key
from occnet.wire.stream.records import Track, Transport

KEY = Key(bytes(range(32)), is_endpoint=True)
MIB = 1 << 20

# As the driver has it: a node that carries bulk steps every few ms, and any other at once.
_QUICK_STEP = 0.0005
_BULKY_BYTES = 3000


def noise(size, seed=0):
    return np.random.default_rng(seed).bytes(size)


class Pipe:
    """One direction of a link."""

    def __init__(self, spec, rng):
        seeded = parse_netem(f"{spec} seed {rng.integers(1 << 31)}")
        self.shim = open_shim(
            spec=seeded, trace=None, schedule=None, link=None, frame_overhead=FRAME_OVERHEAD_IPV4
        )
        self.is_down = False
        self.packets = self.bytes = 0
        self.passes = None  # sees each batch, and says whether it goes on

    def submit(self, batch, now):
        self.packets += len(batch.rows)
        self.bytes += batch.rows.size
        if not self.is_down and (not self.passes or self.passes(batch)):
            self.shim.submit(batch, now)


class Link:
    def __init__(self, source, target, index, spec, back, rng):
        self.source, self.target, self.next_hop = source, target, NextHopId(index)
        self.forward, self.back = Pipe(spec, rng), Pipe(back, rng)
        self.address = (source, target, 0)  # at which the target sees the source

    def cut(self, is_down=True):
        self.forward.is_down = self.back.is_down = is_down

    def rebind(self):
        """As a NAT does: the old address leads nowhere from now on."""
        self.address = (*self.address[:2], self.address[2] + 1)


class Talker:
    """A program on one connection. It writes what it is given, and keeps or echoes what it reads."""

    def __init__(self, connection, data=b"", ends=False, echoes=False, reads=True):
        self.connection = connection
        self.unsent = deque([memoryview(data)] if data else [])
        self.ends, self.echoes, self.reads = ends, echoes, reads
        self.received = bytearray()
        self.outcome = None  # "ended" or "reset"

    def write(self, data):
        self.unsent.append(memoryview(data))

    def step(self):
        connection = self.connection
        if connection.is_closed:
            return
        while self.reads and not self.outcome and connection.is_readable and len(self.unsent) < 8:
            if data := connection.read(MIB):
                self.write(data) if self.echoes else self.received.extend(data)
            else:
                self.outcome = "reset" if connection.is_broken else "ended"
        while self.unsent and (room := connection.writable) and not connection.is_cut_off:
            data = self.unsent.popleft()
            connection.write(bytes(data[:room]))
            if len(data) > room:
                self.unsent.appendleft(data[room:])
        is_through = not self.unsent and (self.ends or (self.echoes and self.outcome))
        if self.outcome == "reset":
            connection.abort()
        elif is_through:
            connection.close() if self.outcome else connection.finish()


class Chain:
    """`links` is a list of netem specs for a line, or for a graph a dict of them by (source, target)."""

    def __init__(
        self,
        links,
        *,
        back=None,
        udp=False,
        one_way=False,
        rate=None,
        loss=None,
        latency=None,
        exit_rate=None,
        key=KEY,
        seed=0,
        timeout=DEFAULT_TIMEOUT,
        memory=DEFAULT_MEMORY,
        journal=None,
        serve=lambda connection: Talker(connection, echoes=True),
        step=_QUICK_STEP,
    ):
        self.rng = np.random.default_rng(seed)
        self.now = 0.0
        self.key, self.timeout, self.memory, self.journal = key, timeout, memory, journal
        self.transport = Transport.UDP if udp else Transport.TCP
        self.one_way, self.rate, self.loss = one_way, rate, loss
        self.latency, self.exit_rate = latency, exit_rate
        self.serve, self._least_step = serve, step
        if not isinstance(links, dict):
            names = ["entry", *(f"relay{number}" for number in range(1, len(links))), "exit"]
            links = dict(zip(pairwise(names), links, strict=True))
        self.links = []
        for (source, target), spec in links.items():
            index = len(self._leaving(source))
            self.links.append(
                Link(source, target, index, spec, back[len(self.links)] if back else spec, self.rng)
            )
        self.nodes, self.notices, self._inboxes, self._free_at = {}, {}, {}, {}
        self._deadlines = {}  # until the node is next touched
        self.talkers, self.served = [], []
        self.at_exit, self.at_entry = [], []  # the time, the flow and the data of each datagram
        self.echoes_datagrams = False
        for name in dict.fromkeys(name for pair in links for name in pair):
            self.start(name)

    @property
    def entry(self):
        return self.nodes["entry"]

    @property
    def exit(self):
        return self.nodes.get("exit")

    def context(self, name, key=...):
        key = self.key if key is ... else key
        key = key.for_relays() if key and name not in ("entry", "exit") else key
        paths = len(self._leaving(name)) or 1
        branches = [1] * paths if name == "copier" else [paths]
        rng = np.random.default_rng(self.rng.integers(1 << 62))
        return Context(key, rng, branches, rng.bytes)

    def start(self, name, node=None, key=...):
        """Also a restart, as after SIGKILL."""
        context = self.context(name, key)
        if node is None and name == "entry":
            limits = {"memory": self.memory, "timeout": self.timeout, "latency": self.latency}
            spec = EntrySpec(
                transport=self.transport, max_payload=1472, rate=self.rate, expected_loss=self.loss, **limits
            )
            started_ms = 1 + int(self.now * 1000)
            node = (
                OneWayEntry(context, spec, started_ms, self.now)
                if self.one_way
                else FeedbackEntry(context, spec, self.now)
            )
        elif node is None and name == "exit":
            node = Exit(context, self.transport, self.journal, self.memory, self.timeout, self.exit_rate)
        elif node is None:
            node = Relay(context, rate=None, expected_loss=None, memory=self.memory, timeout=self.timeout)
        self.nodes[name], self._inboxes[name], self._free_at[name] = node, [], self.now
        node.context.tick = max(TICK, self._least_step)
        self.notices.setdefault(name, [])
        self._deadlines.pop(name, None)

    def touch(self, name):
        """Call after changing a node from outside."""
        self._deadlines[name] = self.now

    def kill(self, name):
        self.nodes[name] = None

    def deliver(self, name, batch):
        """Hand a node datagrams that came by no link."""
        self._inboxes[name].append(batch)

    def drops(self, name):
        return self.nodes[name].context.counters.drops

    def connect(self, data=b"", **how):
        self.talkers.append(Talker(self.entry.payload.open(self.now), data, **how))
        return self.talkers[-1]

    def send(self, data, flow=0):
        self.entry.payload.send(flow, data, self.now)

    def round_trip(self, talker, size=200):
        start, goal = self.now, len(talker.received) + size
        talker.write(bytes(size))
        self.run(lambda: len(talker.received) >= goal)
        return self.now - start

    def run(self, until, limit=300.0):
        """A chain that has not got there within the limit has hung."""
        end = self.now + limit
        while not self._step(until, end):
            assert self.now < end, "the chain has hung"

    def wait(self, seconds):
        end = self.now + seconds
        while not self._step(lambda: self.now >= end, end):
            pass

    def _leaving(self, name):
        return [link for link in self.links if link.source == name]

    def _step(self, until, end):
        self._carry()
        self._run_programs()
        for name, node in self.nodes.items():
            if not node:
                self._inboxes[name] = []
            elif self._due(name) <= self.now:
                self._step_node(name, node)
        self._run_programs()
        if until():
            return True
        times = [self._due(name) for name, node in self.nodes.items() if node]
        for pipe, target, _ in self._ways():
            if pipe.shim.pending:
                times.append(max(pipe.shim.deadline(), self._free_at[target]))
        soonest = min([math.inf, *times])
        self.now = min(end, max(self.now + self._least_step, soonest))
        return False

    def _due(self, name):
        free_at = self._free_at[name]
        if self._inboxes[name] or free_at > self.now:
            return free_at
        if name not in self._deadlines:
            self._deadlines[name] = self.nodes[name].deadline()
        return self._deadlines[name]

    def _ways(self):
        for link in self.links:
            yield link.forward, link.target, link.address
            yield link.back, link.source, link.next_hop

    def _carry(self):
        for pipe, target, peer in self._ways():
            if pipe.shim.pending and self._free_at[target] <= self.now:
                self._inboxes[target] += [
                    Datagrams(batch.rows.copy(), peer) for batch in pipe.shim.release(self.now)
                ]

    def _step_node(self, name, node):
        inbox, self._inboxes[name] = self._inboxes[name], []
        for batch in inbox:
            node.receive(batch, self.now)
        sent = node.transmit(self.now)
        self._deadlines.pop(name, None)
        for batch in sent:
            if batch.is_downstream:
                self._leaving(name)[batch.peer.index].forward.submit(batch, self.now)
            elif link := next((link for link in self.links if link.address == batch.peer), None):
                link.back.submit(batch, self.now)
        if sum(batch.rows.size for batch in inbox + sent) >= _BULKY_BYTES:
            self._free_at[name] = self.now + 2 * TICK
        while node.context.events:
            self.notices[name].append(node.context.events.popleft().message)

    def _run_programs(self):
        if isinstance(self.exit, Exit):
            while self.exit.accepted:
                self.served.append(self.serve(self.exit.accepted.popleft()))
                self.talkers.append(self.served[-1])
            for flows, flow, data in self._take(self.exit.delivered, self.at_exit):
                if self.echoes_datagrams:
                    flows.send(flow, data, self.now)
        if self.entry and self.transport == Transport.UDP:
            self._take(self.entry.payload.delivered, self.at_entry)
        for talker in self.talkers:
            talker.step()
        for name in ("entry", "exit"):
            if self._has_frames(self.nodes.get(name)):
                self._deadlines.pop(name, None)
        self.talkers = [talker for talker in self.talkers if not talker.connection.is_closed]

    def _has_frames(self, end):
        tunnels = end.table.tunnels.values() if isinstance(end, Exit) else [end]
        payloads = [tunnel.payload for tunnel in tunnels if getattr(tunnel, "payload", None)]
        return any(payload.waits_for(track) for payload in payloads for track in Track)

    def _take(self, delivered, log):
        taken = list(delivered)
        delivered.clear()
        log += [(self.now, flow, data) for _, flow, data in taken]
        return taken
