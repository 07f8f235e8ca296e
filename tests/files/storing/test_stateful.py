"""Drives the real storage code through random histories, and holds it to its two promises.

Several senders with overlapping files send at once, in both modes and both wire versions. Between their
blocks, and between the receiver's system calls, other programs change what is under --out, or the receiver is
killed. No wrong file may ever have a final name, and a commit that returns must have put all files there.
"""

import os
import random
import tempfile
from collections import Counter, defaultdict
from contextlib import suppress
from pathlib import Path

import pytest

from occnet.errors import TransferError
from occnet.files.storing import bulk, delivery, folder_sink, staging, survey
from tests.files.attempts import Attempt, contents, send, text
from tests.files.storing import meddling

NAMES = ("a", "b", "c", "sub/d", "sub/e")
STEPS = 40
SYSTEM_CALLS = ("open", "stat", "fstat", "pread", "pwrite", "write", "rename", "unlink", "mkdir", "utime")


class Killed(BaseException):
    pass


class Interrupter:
    """Runs an action just before one of the coming system calls. After a kill, none of them works."""

    def __init__(self, monkeypatch):
        self.action, self.countdown, self.is_dead = None, 0, False
        for name in SYSTEM_CALLS:
            monkeypatch.setattr(os, name, self._wrap(getattr(os, name)))

    def _wrap(self, call):
        def wrapped(*arguments, **options):
            self.countdown -= 1
            if self.action and self.countdown < 0:
                action, self.action = self.action, None
                action()
            if self.is_dead:
                raise Killed
            return call(*arguments, **options)

        return wrapped

    def kill(self):
        self.is_dead = True


class History:
    def __init__(self, seed, root, interrupter, tally):
        self.rng, self.root, self.out = random.Random(seed), root, root / "out"
        self.interrupter, self.tally = interrupter, tally
        overwrite = self.rng.random() < 0.7
        backup, salvage = overwrite and self.rng.random() < 0.3, self.rng.random() < 0.5
        self.policy = {"overwrite": overwrite, "backup": backup, "salvage": salvage}
        self.right = defaultdict(set)  # by path: what a sender has had there, or a meddler has put there
        self.touched = set()  # final names that were meddled with during this step
        self.attempts = {}  # by sender: its attempt, what that sends, and blocks that are held up
        self.senders = [root / f"sender{number}" / self.rng.choice("tu") for number in range(3)]
        common = {name: self.new_content() for name in NAMES}
        for tree in self.senders:
            (tree / "sub").mkdir(parents=True)
            for name in self.rng.sample(NAMES, self.rng.randint(1, len(NAMES))):
                self.write(tree, name, common[name] if self.rng.random() < 0.8 else self.new_content())

    def new_content(self):
        size = self.rng.choice((0, 1, 700, 9_000, 20_000, 40_000))
        return self.rng.choice((self.rng.randbytes(size), text(size, self.rng.randrange(99)), bytes(size)))

    def write(self, tree, name, content):
        with (tree / name).open("wb") as file:
            file.write(content.rstrip(b"\0"))
            file.truncate(len(content))  # zeros become a hole
        os.utime(tree / name, (0, self.rng.choice((1000, 2000))))
        self.right[f"{tree.name}/{name}"].add(content)

    def run(self):
        for _ in range(STEPS):
            self.touched.clear()
            self.rng.choices((self.send, self.meddle, self.edit, self.give_up), (14, 2, 1, 1))[0]()
            for path, content in contents(self.out).items():
                assert content in self.right[original(path)], f"{path} is wrong"
        for tree in list(self.attempts):
            self.attempts.pop(tree)[0].close()
        # Whatever has been left behind, it must not stand in the way of a transfer that is left in peace.
        tree = self.rng.choice(self.senders)
        send(tree, self.out, overwrite=True)
        self.check_delivered(contents(tree.parent))

    def send(self):
        tree, rng = self.rng.choice(self.senders), self.rng
        if tree not in self.attempts:
            one_way, version = rng.random() < 0.4, rng.choice((1, 2, 2, 2))
            options = {"k": rng.choice((4, 12, 40)), "rate": 1e8, **self.policy}
            attempt = Attempt(tree, self.out, one_way=one_way, version=version, **options)
            blocks = [each for each in attempt.pack_all() if rng.random() < 0.9] if one_way else None
            if blocks and rng.random() < 0.5:
                rng.shuffle(blocks)
            self.attempts[tree] = attempt, contents(tree.parent), blocks
        attempt, expected, blocks = self.attempts[tree]
        if blocks == [] and not attempt.is_complete:
            self.give_up(tree)
        elif attempt.is_complete:
            if self.receive(tree, attempt.unpacker.commit, calls=60):
                self.tally["done"] += 1
                self.check_delivered(expected)
                self.attempts.pop(tree)[0].close()
        else:
            block = blocks.pop(0) if blocks else attempt.pack()
            if self.receive(tree, lambda: attempt.store(*block) or True, calls=20):
                assert attempt.is_complete or not attempt.has_ended or blocks is not None, "it would hang"

    def receive(self, tree, call, calls):
        """Run a call of the receiver's, perhaps with an interruption. Return None if it fails."""
        interrupter = self.interrupter
        actions = (None, lambda: self.meddle(in_a_call=True), interrupter.kill)
        interrupter.action = self.rng.choices(actions, (16, 3, 1))[0]
        interrupter.countdown = self.rng.randrange(calls)
        try:
            try:
                return call()
            finally:
                interrupter.action = None
        except TransferError:
            self.tally["failed"] += 1
            self.attempts.pop(tree)[0].close()
        except Killed:
            self.tally["killed"] += 1
        finally:
            if interrupter.is_dead:
                self.restart()

    def restart(self):
        """As a process dies: its descriptors close, and nothing is flushed or removed."""
        for attempt, _, _ in self.attempts.values():
            attempt.source.close()
        self.attempts.clear()
        self.interrupter.is_dead = False
        for descriptor in descriptors_under(self.root):
            os.close(descriptor)

    def give_up(self, tree=None):
        if (tree := tree or self.rng.choice(self.senders)) in self.attempts:
            attempt, expected, _ = self.attempts[tree]
            salvage = self.rng.random() < 0.7
            if salvaged := self.receive(tree, lambda: attempt.close(salvage), calls=60):
                self.tally["salvaged"] += len(salvaged.delivered)
                self.check_delivered({path: expected[path] for path in salvaged.delivered})
            self.attempts.pop(tree, None)

    def edit(self):
        if (tree := self.rng.choice(self.senders)) not in self.attempts:
            name = self.rng.choice(NAMES)
            old = (tree / name).read_bytes() if (tree / name).exists() else b""
            edits = old + b"appended", old[:-9] + old[-9:][::-1], old[:10_000], self.new_content()
            self.write(tree, name, self.rng.choice(edits))

    def meddle(self, in_a_call=False):
        path = self.rng.choice([self.out, *sorted(self.out.rglob("*"))])
        action = self.rng.choice(meddling.OF_FILES if path.is_file() else meddling.OF_FOLDERS)
        if in_a_call and action is meddling.scribble_unseen:
            return  # nothing can see that between the last look at a file and its rename
        with suppress(BlockingIOError, FileNotFoundError):
            action(path, self.root / f"aside{self.rng.getrandbits(64)}")
        self.tally["meddled"] += 1
        self.touched.add(path)
        if path.is_file() and ".occnet-partial" not in path.parts:
            self.right[original(str(path.relative_to(self.out)))].add(path.read_bytes())

    def check_delivered(self, expected):
        there = contents(self.out)
        for name, content in expected.items():
            if not any((self.out / name).is_relative_to(path) for path in self.touched):
                assert there.get(name) == content, f"{name} was said to be delivered"


def original(path):
    """A backup may hold whatever its file might."""
    return path.partition(".~")[0]


def descriptors_under(root):
    found = []
    for descriptor in os.listdir("/proc/self/fd"):
        with suppress(OSError):
            if os.readlink(f"/proc/self/fd/{descriptor}").startswith(str(root)):
                found.append(int(descriptor))
    return found


@pytest.mark.parametrize("part", range(4))
def test_no_wrong_file_gets_a_name_and_done_means_that_all_are_there(part, soak, monkeypatch):
    # So that these small files take the ways of large ones too, and few files those of many.
    for module in (staging, folder_sink):
        monkeypatch.setattr(module, "WORTH_GUARDING", 15_000)
    monkeypatch.setattr(survey, "_SHORTEST_COMMON_START", 8_000)
    monkeypatch.setattr(delivery, "_FEW", 4)
    # Nothing can be interrupted inside C, so half of the parts take every file by itself.
    monkeypatch.setattr(bulk, "IS_BUILT", bulk.IS_BUILT and part % 2)
    interrupter, tally = Interrupter(monkeypatch), Counter()
    for seed in range(part, 10_000 if soak else 32, 4):
        with tempfile.TemporaryDirectory(dir="/dev/shm" if os.access("/dev/shm", os.W_OK) else None) as root:
            try:
                History(seed, Path(root), interrupter, tally).run()
                assert not descriptors_under(root)
            except BaseException as error:
                error.add_note(f"seed {seed}")
                raise
    print(dict(tally))
    assert all(tally[what] for what in ("done", "failed", "killed", "salvaged", "meddled"))
