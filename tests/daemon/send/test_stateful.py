"""Random histories of a folder that `--remove-sent` moves, once or by a watcher, to one or two receivers.

Two users write there, and may pause with a file open. Any node may be killed, the ends between any two
system calls. The rule: every content that was ever complete at the source is still there, or is at every
receiver, or was replaced on purpose. The daemon's own code removes, and real nodes run in virtual time.
"""

import ctypes
import errno
import itertools
import os
import random
import tempfile
import time
from collections import Counter, defaultdict
from contextlib import ExitStack, asynccontextmanager, contextmanager, suppress
from pathlib import Path
from types import SimpleNamespace

import trio

from occnet.daemon.receive.unpacker import Unpacker
from occnet.daemon.send import sender, watch
from occnet.daemon.settings import SendSettings
from occnet.errors import OccnetError, TransferError
from occnet.events import Done
from occnet.files.reading import removal, writers
from occnet.files.reading.exclusion import Exclusion
from occnet.files.reading.scan import scan
from occnet.files.storing.destination import Destination
from occnet.files.watching import changes, watcher
from occnet.lab.testbed.topology import Topology
from occnet.protocol.receiver.states import State
from tests import virtual
from tests.files.storing.test_stateful import descriptors_under

NAMES = ("a", "b", "log", "sub/c", "sub/deep/d")
ARRIVING = ".occnet-partial/id/0"
STEPS = 16
SYSTEM_CALLS = ("open", "stat", "lstat", "fstat", "pread", "preadv", "pwrite")
SYSTEM_CALLS += ("rename", "link", "unlink", "mkdir", "rmdir")
NOBODY = 65534
CAPABILITIES_V3, CAP_FOWNER, CAP_LEASE = 0x20080522, 1 << 3, 1 << 28
CLOCK_REALTIME_COARSE = 5  # by which files are stamped


class Killed(BaseException):
    pass


class Machine:
    """Stands between occnet and the system. After a kill, no call works until the node is restarted."""

    def __init__(self, monkeypatch):
        self.history, self.is_dead = None, False
        self._traps = {}  # by node: how many of its calls to let by, and what happens then
        self._running = None
        for name in SYSTEM_CALLS:
            monkeypatch.setattr(os, name, self._wrap(getattr(os, name)))
        for module in (watcher, changes):
            monkeypatch.setattr(module, "time", SimpleNamespace(monotonic=lambda: self.history.now))
        monkeypatch.setattr(writers, "time", SimpleNamespace(time=lambda: self.history.aged_at + 600))
        monkeypatch.setattr(removal, "time", SimpleNamespace(time=lambda: 0.0, sleep=lambda _: None))
        for name in ("_BUSY_PATIENCE", "_IDLE_PATIENCE"):
            monkeypatch.setattr(watcher, name, 0)
        for module in (sender, watch):
            monkeypatch.setattr(module, "send_source", lambda *call: self.history.send_source(*call))
        monkeypatch.setattr(sender, "open_runtime", no_runtime)
        monkeypatch.setattr(virtual, "open_source", lambda *_: self.history.source)
        # Or the garbage collector would remove a network's folder, at any moment and in any node's name.
        monkeypatch.setattr(virtual, "_memory_backed_folder", lambda: self.history.spool.parent.parent)
        monkeypatch.setattr(virtual, "weakref", SimpleNamespace(finalize=lambda *_: None))
        monkeypatch.setattr(trio.to_thread, "run_sync", without_a_thread)
        monkeypatch.setattr(trio.from_thread, "check_cancelled", lambda: None)
        if os.geteuid():
            monkeypatch.setattr(writers, "set_lease", refusing_the_other_users(writers.set_lease))

    def set_trap(self, node, calls, action):
        self._traps[node] = [calls, action]

    def clear_traps(self):
        self._traps.clear()

    def kill(self):
        self.is_dead = True

    @contextmanager
    def running(self, node):
        earlier, self._running = self._running, node
        try:
            yield
        finally:
            self._running = earlier

    def _wrap(self, call):
        def wrapped(*arguments, **options):
            if trap := self._traps.get(self._running):
                trap[0] -= 1
                if trap[0] < 0:
                    del self._traps[self._running]
                    with self.running(None):
                        trap[1]()
            if self.is_dead:
                raise Killed
            return call(*arguments, **options)

        return wrapped


@contextmanager
def without_privileges():
    """Root then gets no lease on another user's file, and may make no hard link to it."""
    libc, header, sets = ctypes.CDLL(None), (ctypes.c_uint32 * 2)(CAPABILITIES_V3), (ctypes.c_uint32 * 6)()
    assert libc.capget(header, sets) == 0
    effective = sets[0]
    sets[0] &= ~(CAP_FOWNER | CAP_LEASE)
    assert libc.capset(header, sets) == 0
    try:
        yield
    finally:
        sets[0] = effective
        libc.capset(header, sets)


def is_the_other_users(status):
    """Only root can give a file away, so its mode says it too."""
    return bool(status.st_mode & 0o100)


def refusing_the_other_users(set_lease):
    def refusing(descriptor, kind):
        if is_the_other_users(os.stat(descriptor)):
            raise PermissionError(errno.EACCES, "Permission denied")
        set_lease(descriptor, kind)

    return refusing


@asynccontextmanager
async def no_runtime(*_):
    yield SimpleNamespace(statistics=lambda: None)


async def without_a_thread(call, *arguments, **_):
    return call(*arguments)


class Network(virtual.VirtualNetwork):
    """Its receivers keep what they get, and can be killed in the middle of that."""

    def __init__(self, history, ways):
        links = {tuple(way): "loss 3%" for way in ways}
        super().__init__(Topology.of(links), seed=history.rng.getrandbits(32), tick=0.1, timeout=3)
        self.history = history

    def crash(self, index):
        """As a process dies: its descriptors close, and nothing is flushed or removed."""
        out = self.history.outs.get(index)
        if out and out != self.history.spool.parent:
            self._unpackers = {
                each: it for each, it in self._unpackers.items() if each.node is not self.nodes[index]
            }
            for descriptor in descriptors_under(out):
                os.close(descriptor)
        self.kill(index)
        self.history.tally["receiver killed" if out else "relay killed"] += 1
        self.at(
            self.now + self.history.rng.choice((0, 0.3, 5)), lambda: self.nodes[index] or self.restart(index)
        )

    def reverse_next_hops(self, index):
        self._leaving[index].reverse()
        self._branches[index].reverse()

    def _store(self, index):
        machine = self.history.machine
        try:
            with machine.running(index):
                super()._store(index)
        except Killed:
            machine.is_dead = False
            with machine.running(None):
                self.crash(index)

    def _work_on(self, job, index):
        arriving = job.transfer
        unpacker = self._unpackers.setdefault(arriving, Unpacker(None, arriving.id, False, arriving.version))
        try:
            if job.solver:
                piece = unpacker.open(job.number, job.solver.solve()).piece
                if not unpacker.sink:
                    unpacker.begin(piece, Destination(self.history.outs[index], **self.history.receiving))
                    arriving.accept(self.now)
                arriving.stored(job, unpacker.store(piece), self.now)
            if arriving.state == State.COMMITTING:
                arriving.committed(*unpacker.commit(), self.now)
        except TransferError as error:
            arriving.fault(error, self.now)


class Users:
    """Writes in the folder, and keeps the record by which occnet is judged."""

    def __init__(self, spool, rng):
        self.spool, self.rng = spool, rng
        self.paused = {}  # by name: the descriptor of a writer that has yet to finish
        self.held = {}  # all that any file has held, complete or not, in the order of its writing
        self.owed = defaultdict(set)  # complete contents, each with the names that it has had
        self._serials = itertools.count()

    def act(self):
        name = self.rng.choice([*NAMES, *self.paused, *self.paused])
        is_other = self.rng.random() < 0.5
        actions = (self._finish, self._rotate) if name in self.paused else ()
        actions = actions or (
            self._rewrite,
            self._rewrite,
            self._append,
            self._append,
            self._publish,
            self._rotate,
        )
        (self.spool / name).parent.mkdir(parents=True, exist_ok=True)
        self.rng.choice(actions)(name, is_other)

    def finish_all(self):
        for name in list(self.paused):
            self._finish(name, False)

    def _rewrite(self, name, is_other):
        self._begin(name, is_other, os.O_TRUNC)

    def _append(self, name, is_other):
        self._begin(name, is_other, os.O_APPEND)

    def _begin(self, name, is_other, how):
        self._replace_on_purpose(name)
        self._write(descriptor := self._open(self.spool / name, is_other, how))
        self.paused[name] = descriptor
        if self.rng.random() < 0.6:
            self._finish(name, is_other)

    def _finish(self, name, _):
        self.owed[self._write(descriptor := self.paused.pop(name))].add(name)
        os.close(descriptor)

    def _publish(self, name, is_other):
        self._replace_on_purpose(name)
        self.owed[
            self._write(descriptor := self._open(draft := self.spool.with_name("draft"), is_other, 0))
        ].add(name)
        os.close(descriptor)
        draft.rename(self.spool / name)

    def _rotate(self, name, _):
        """A watcher may take a move for the end of another user's writing, so those wait."""
        path, new_name = self.spool / name, f"{name.rstrip('.0123456789')}.{next(self._serials)}"
        if not path.exists() or (name in self.paused and is_the_other_users(path.stat())):
            return
        if name in self.paused:
            self.paused[new_name] = self.paused.pop(name)
        elif (content := path.read_bytes()) in self.owed:
            self.owed[content].add(new_name)
        path.rename(self.spool / new_name)

    def _replace_on_purpose(self, name):
        with suppress(FileNotFoundError):
            self.owed.pop((self.spool / name).read_bytes(), None)

    def _open(self, path, is_other, how):
        descriptor = os.open(path, os.O_RDWR | os.O_CREAT | how, 0o744 if is_other else 0o644)
        if os.geteuid() == 0 and is_the_other_users(os.fstat(descriptor)):
            os.fchown(descriptor, NOBODY, NOBODY)
        return descriptor

    def _write(self, descriptor):
        size = self.rng.choice((0, 0, 700, 5000))
        os.write(descriptor, b"%d;" % next(self._serials) + self.rng.randbytes(size))
        content = os.pread(descriptor, 1 << 20, 0)
        self.held[content] = len(self.held)
        return content


class History:
    def __init__(self, seed, root, machine, tally):
        self.rng = rng = random.Random(seed)
        self.machine, self.tally, machine.history = machine, tally, self
        self.now = self.aged_at = 0.0
        self.spool = root / "source/spool"
        (self.spool / ARRIVING).parent.mkdir(parents=True)
        (self.spool / ARRIVING).write_text("still arriving")
        self.users = Users(self.spool, rng)
        self.net = net = Network(self, rng.choice((["SA"], ["Sx", "xA"], ["SA", "SB"], ["Sx", "xA", "xB"])))
        self.outs = {index: root / f"out{index}" for index in net.topology.receivers}
        if rng.random() < 0.08:
            self.outs[rng.choice(list(self.outs))] = self.spool.parent
        self.receiving = rng.choice(({}, {"overwrite": True}, {"overwrite": True, "backup": True}))
        self.is_watching = rng.random() < 0.6
        self.settings = SendSettings(
            source=(self.spool,), to="", remove_sent=True, keep_going=True, state_dir=root / "state"
        )
        self.source = self.service = self.watcher = None
        self.cleanup = ExitStack()

    async def run(self):
        with self.cleanup:
            for _ in range(STEPS):
                step = self.rng.choices((self.users.act, self.wait, self.stop_watcher, None), (10, 1, 1, 6))[
                    0
                ]
                step() if step else await self.run_sender(disturbed=True)
                self.check()
        self.users.finish_all()
        await self.settle()

    async def settle(self):
        """Whatever has been left behind, it must not stand in the way of a sender that is left in peace."""
        self.is_watching = False
        scan((self.spool,), None, lambda _: None, Exclusion(), True)  # a file that is put back is new again
        self.wait()
        self.net.run(until=lambda: all(self.net.nodes[1:]))
        await self.run_sender(disturbed=False)
        self.check()
        assert not list(self.spool.rglob(".occnet-kept-*"))
        if self.receiving and self.spool.parent not in self.outs.values():
            assert files_under(self.spool).keys() == {ARRIVING}
        for index in self.outs:
            self.net.kill(index)

    def wait(self):
        """Ten minutes pass, which is longer than another user's writer may pause."""
        if not any(is_the_other_users(os.fstat(each)) for each in self.users.paused.values()):
            self.now, self.aged_at = self.now + 600, time.time()
            while time.clock_gettime(CLOCK_REALTIME_COARSE) <= self.aged_at:
                time.sleep(0.001)

    def stop_watcher(self):
        self.cleanup.close()
        self.watcher = None

    async def run_sender(self, disturbed):
        before = len(files_under(self.spool))
        if disturbed and self.rng.random() < 0.2:
            self.machine.set_trap(
                "sender", self.rng.randrange(80), self.rng.choice((self.users.act, self.machine.kill))
            )
        self.is_disturbed = disturbed
        try:
            with self.machine.running("sender"), suppress(OccnetError):
                await (self.watch() if self.is_watching else sender.run_sender(self.settings, lambda _: None))
        except Killed:
            self.machine.is_dead = False
            self.stop_watcher()
            self.tally["sender killed"] += 1
            self.tally["left aside"] += any(".occnet-kept-" in name for name in files_under(self.spool))
        finally:
            self.machine.clear_traps()
        self.tally["removed by a watcher" if self.is_watching else "removed"] += (
            len(files_under(self.spool)) < before
        )

    async def watch(self):
        if not self.watcher:
            self.service = watch._Service(self.settings, None, lambda _: None)
            self.watcher = await self.service.open_watcher(self.cleanup)
        for _ in range(4):
            self.now += 0.6
            if shipment := self.watcher.poll():
                await self.service._send(self.watcher, shipment)

    async def send_source(self, settings, runtime, source, on_event, on_end):
        net, rng, self.source = self.net, self.rng, source
        with self.machine.running(None):
            transfer = net.send(b"")
        if self.is_disturbed:
            self.disturb()
        try:
            net.run(until=lambda: transfer.sender.outcome, limit=net.now + 120)
        finally:
            net.transfers.clear()
        is_done = isinstance(outcome := transfer.sender.outcome, Done)
        self.tally["done" if is_done else "failed"] += 1
        on_end(outcome if is_done else transfer.sender.failure())
        if not is_done:
            raise outcome
        if self.is_disturbed and rng.random() < 0.5:  # in the middle of the removal
            self.machine.set_trap(
                "sender", rng.randrange(14), rng.choice((self.users.act, self.machine.kill))
            )

    def disturb(self):
        net, rng = self.net, self.rng

        def crash(index):
            if net.nodes[index] and self.is_disturbed:
                with self.machine.running(None):
                    net.crash(index)
                if index not in self.outs and rng.random() < 0.5:
                    net.reverse_next_hops(index)

        for index in range(1, len(net.nodes)):
            if rng.random() < 0.15:
                net.at(net.now + rng.uniform(0, 0.5), lambda index=index: crash(index))
            elif rng.random() < 0.1 and self.outs.get(index) not in (None, self.spool.parent):
                self.machine.set_trap(index, rng.randrange(60), self.machine.kill)

    def check(self):
        at_source = files_under(self.spool)
        assert at_source.pop(ARRIVING) == b"still arriving"
        held, left = self.users.held, self.users.owed.keys() - at_source.values()
        for out in self.outs.values():
            there = files_under(out / "spool") if out != self.spool.parent else {}
            assert not [name for name in there if ".occnet-" in name]
            assert all(content in held for content in there.values()), "no file ever held that"
            for content in left - set(there.values()):
                names = self.users.owed[content]
                is_replaced = any(held.get(there.get(name), -1) > held[content] for name in names)
                may_replace = self.receiving == {"overwrite": True}
                assert may_replace and is_replaced, f"{content[:8]}, once {names}, is not in {out}"  # noqa: PT018


def files_under(root):
    found = {}
    for folder, _, names in os.walk(root):
        for name in names:
            with open(path := f"{folder}/{name}", "rb", buffering=0) as file:
                found[path[len(str(root)) + 1 :]] = file.read()
    return found


async def test_no_content_that_was_complete_is_ever_lost(soak, monkeypatch):
    machine, tally = Machine(monkeypatch), Counter()
    for seed in range(5000 if soak else 10):
        memory = "/dev/shm" if os.access("/dev/shm", os.W_OK) else None
        with without_privileges(), tempfile.TemporaryDirectory(dir=memory) as root:
            try:
                await History(seed, Path(root), machine, tally).run()
                assert not descriptors_under(root)
            except BaseException as error:
                error.add_note(f"seed {seed}")
                raise
        tally["runs"] += 1
    print(dict(tally))
    assert all(tally[what] for what in ("done", "failed", "removed", "removed by a watcher", "sender killed"))
