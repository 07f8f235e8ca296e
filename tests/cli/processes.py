"""Runs the real command. Its output goes to files, so that nothing blocks and a test can wait on it."""

import json
import os
import subprocess
import sys
import time
from pathlib import Path

ROOT = Path(__file__).parents[2]
PATIENCE = 60


def wait_for(condition):
    deadline = time.monotonic() + PATIENCE
    while not (result := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.02)
    return result


def whole_lines(path):
    return path.read_bytes().decode().split("\n")[:-1]


class Process:
    def __init__(self, start, words, folder, number, env, **streams):
        self.out, self.err = folder / f"{number}.out", folder / f"{number}.err"
        own = {"PYTHONPATH": str(ROOT), "XDG_STATE_HOME": str(folder / "state")}
        with self.out.open("wb") as out, self.err.open("wb") as err:
            self.popen = start(
                [sys.executable, "-m", "occnet", *map(str, words)],
                cwd=folder,
                env=os.environ | own | env,
                **{"stdin": subprocess.DEVNULL, "stdout": out, "stderr": err} | streams,
            )
        self.json = self.out

    def events(self, kind=None):
        return [event for event in map(json.loads, whole_lines(self.json)) if kind in (None, event["event"])]

    def wait_for(self, kind):
        wait_for(lambda: self.events(kind) or self.popen.poll() is not None)
        assert self.events(kind), self.err.read_text()
        return self.events(kind)[0]

    def end_of(self, transfer):
        """The `done` event of one transfer among several."""

        def ends():
            return [
                each for each in self.events("done") + self.events("failed") if each["transfer"] == transfer
            ]

        (event,) = wait_for(ends)
        assert event["event"] == "done", event
        return event

    @property
    def address(self):
        return self.wait_for("listening")["address"]

    @property
    def messages(self):
        return [line for line in whole_lines(self.err) if "numpy kernel" not in line]

    @property
    def status(self):
        return self.popen.wait(PATIENCE)


class Processes:
    def __init__(self, folder, start=subprocess.Popen):
        self._start = start
        self._folder = folder
        self._started = []

    def __call__(self, *words, env=None, **streams):
        self._started.append(
            Process(self._start, words, self._folder, len(self._started), env or {}, **streams)
        )
        return self._started[-1]

    def recv(self, *words, out="inbox", **settings):
        process = self("recv", "--listen", "127.0.0.1:0", "--out", out, "--json", *words, **settings)
        process.json = process.err if out == "-" else process.out
        return process

    def relay(self, to, *words):
        return self("relay", "--listen", "127.0.0.1:0", "--to", to, "--json", *words)

    def end(self):
        for process in self._started:
            process.popen.kill()
            process.popen.wait(PATIENCE)
