"""Starts `occnet` by forking a process that has loaded the libraries, which is most of what a start costs.

These tests start hundreds of nodes. Each still imports its own version of occnet, and runs its `__main__`.
"""

import multiprocessing
import os
import runpy
import signal
import subprocess
import sys
from multiprocessing.reduction import DupFd

_CONTEXT = multiprocessing.get_context("forkserver")
_CONTEXT.set_forkserver_preload([__name__, "tests.release.libraries"])


class _Descriptor(int):
    """Pickles as a copy of itself in the child."""

    def __reduce__(self):
        return _detach, (DupFd(int(self)),)


def _detach(duplicate):
    return duplicate.detach()


def _run(words, cwd, env, descriptors):
    os.chdir(cwd)
    os.environ.clear()
    os.environ.update(env)
    for number, descriptor in enumerate(descriptors):
        os.dup2(descriptor, number)
        os.close(descriptor)
    sys.stdin = sys.__stdin__ = open(0, closefd=False)  # noqa: SIM115
    signal.signal(signal.SIGINT, signal.default_int_handler)
    assert "occnet" not in sys.modules
    sys.path.insert(0, env["PYTHONPATH"])
    sys.argv = ["occnet", *words]
    runpy.run_module("occnet", run_name="__main__")


class Forked:
    """As much of `subprocess.Popen` as the tests use, for `python -m occnet WORDS`."""

    def __init__(self, command, *, cwd, env, stdin, stdout, stderr):
        with open(os.devnull, "rb") as source:
            if stdin == subprocess.PIPE:
                reading, writing = os.pipe()
                os.dup2(reading, source.fileno())
                os.close(reading)
                self.stdin = open(writing, "wb")  # noqa: SIM115
            streams = source if isinstance(stdin, int) else stdin, stdout, stderr
            descriptors = [_Descriptor(stream.fileno()) for stream in streams]
            self._process = _CONTEXT.Process(target=_run, args=(command[3:], cwd, env, descriptors))
            self._process.start()
        self.kill, self.terminate = self._process.kill, self._process.terminate

    def send_signal(self, number):
        if self.poll() is None:
            os.kill(self._process.pid, number)

    def poll(self):
        return self._process.exitcode

    def wait(self, timeout):
        self._process.join(timeout)
        assert self._process.exitcode is not None, "it is still running"
        return self._process.exitcode
