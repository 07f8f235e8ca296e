"""Races on loopback, with keys and with each program's start: against rsync over ssh, and against a release.

The two sides take turns, and each figure is a median. A server is up before the clock starts, and the clock
stops when the sending command has ended. Many small files go to a disk, where occnet syncs them and rsync
does not; the other cases stay in memory.
"""

import argparse
import filecmp
import itertools
import os
import shutil
import socket
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, nullcontext
from functools import partial
from pathlib import Path
from statistics import median

from occnet.errors import OccnetError
from occnet.lab.testbed.line import Line, write_noise
from occnet.units import parse_size
from tools.bench.cases import Case, daemons_from, run_cases
from tools.bench.keys import with_new_key
from tools.releases import RELEASES, checkout

_HOME = "127.0.0.1"
_SSHD = "/usr/sbin/sshd"
_SMALL_FILE = 100_000
_FILES_TO_A_FOLDER = 200

# Copies a path into a new folder, and returns the seconds that it took.
Copier = Callable[[Path, Path], float]


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("names", nargs="*", metavar="NAME", help="the cases to run (default: all)")
    parser.add_argument("--size", type=parse_size, default="1GiB", help="of the large file")
    parser.add_argument("--files", type=int, default=20_000, help="so many of 1 KB")
    parser.add_argument("--repeat", type=int, default=3, help="the turns of each side")
    parser.add_argument(
        "--release", default=RELEASES[-1], help="a release, or a checkout that is built in place"
    )
    parser.add_argument("--disk", type=Path, default="/var/tmp", metavar="DIR", help="where small files go")


def run(arguments: argparse.Namespace) -> None:
    repeat, lossy = arguments.repeat, ["loss 10%"] * 4

    def rival(
        against_rsync: bool, folder: Path, cleanup: ExitStack, links: Sequence[str]
    ) -> tuple[str, Copier]:
        if against_rsync:
            return "rsync over ssh", cleanup.enter_context(_rsync(folder))
        return arguments.release, partial(_occnet, folder, links, checkout(arguments.release))

    def one_file(
        folder: Path, size: int, rsync: bool = False, links: Sequence[str] = ("",), turns: int = repeat
    ) -> str:
        with ExitStack() as cleanup:
            source = write_noise(folder / "sample", size)
            return _race(
                source, partial(_occnet, folder, links, None), *rival(rsync, folder, cleanup, links), turns
            )

    def many_files(folder: Path, rsync: bool = False) -> str:
        with ExitStack() as cleanup:
            disk = Path(
                cleanup.enter_context(tempfile.TemporaryDirectory(prefix="occnet-", dir=arguments.disk))
            )
            source = _write_small_files(disk / "tree", arguments.files)
            return _race(
                source, partial(_occnet, folder, [""], None), *rival(rsync, folder, cleanup, [""]), repeat
            )

    cases: dict[str, Case] = {
        "files-rsync": ("0.77 times as fast", partial(many_files, rsync=True)),
        "large-rsync": ("1.4 times", partial(one_file, size=arguments.size, rsync=True)),
        "files-release": ("faster", many_files),
        "small-release": ("1.2 times", partial(one_file, size=_SMALL_FILE, turns=3 * repeat)),
        "large-release": ("1.25 times", partial(one_file, size=arguments.size)),
        "lossy-release": ("1.25 times", partial(one_file, size=arguments.size, links=lossy)),
    }
    run_cases(cases, arguments.names)


def _race(source: Path, ours: Copier, name: str, theirs: Copier, turns: int) -> str:
    """Each side goes first every other time, so that a machine which is slowing down favours neither."""
    times: dict[Copier, list[float]] = {ours: [], theirs: []}
    for number, copy in zip(range(2 * turns), itertools.cycle((ours, theirs, theirs, ours))):
        (out := source.with_name(f"out{number}")).mkdir()
        os.sync()  # or occnet would wait for what rsync has left unwritten
        times[copy].append(copy(source, out))
        _check_copy(source, out / source.name)
        if source.is_file():  # removing many files would slow the next turn's making of them down
            shutil.rmtree(out)
    mine, other = median(times[ours]), median(times[theirs])
    return f"{mine:.2f} s, {other / mine:.2f} times as fast as the {other:.2f} s of {name}"


def _check_copy(source: Path, copy: Path) -> None:
    for path in [source] if source.is_file() else source.glob("*/*"):
        if not filecmp.cmp(path, copy / path.relative_to(source), shallow=False):
            raise OccnetError(f"the copy of {path} differs")


def _write_small_files(tree: Path, count: int) -> Path:
    for number in range(count):
        (folder := tree / f"{number // _FILES_TO_A_FOLDER:04}").mkdir(parents=True, exist_ok=True)
        (folder / f"{number:06}").write_bytes(os.urandom(1000))
    return tree


def _occnet(folder: Path, links: Sequence[str], release: Path | None, source: Path, out: Path) -> float:
    with (
        daemons_from(release) if release else nullcontext(),
        Line(links, out, **with_new_key(folder)) as line,
    ):
        # The sender's own --timeout bounds this. A wait with a bound of its own would poll, and end late.
        if (sender := line.send(source)).wait(None):
            sender.wait_for("done")  # raises the reason
        return time.monotonic() - sender.started


@contextmanager
def _rsync(folder: Path) -> Iterator[Copier]:
    if not all(map(shutil.which, ("rsync", "ssh", _SSHD))):
        raise OccnetError("apt install rsync openssh-client openssh-server")
    for name in ("host", "user"):
        subprocess.run(["ssh-keygen", "-qt", "ed25519", "-N", "", "-f", folder / name], check=True)
    if not os.geteuid():
        os.makedirs("/run/sshd", exist_ok=True)
    with socket.create_server((_HOME, 0)) as free:
        port = free.getsockname()[1]
    server = [f"ListenAddress={_HOME}:{port}", f"AuthorizedKeysFile={folder}/user.pub", "PidFile=none"]
    # With another home, rsync does not pay for the user's shell profile.
    server += ["StrictModes=no", "PasswordAuthentication=no", f"SetEnv=HOME={folder}"]
    client = "BatchMode=yes IdentitiesOnly=yes StrictHostKeyChecking=no UserKnownHostsFile=/dev/null"
    ssh = (
        f"ssh -qF/dev/null -p{port} -i{folder}/user -c aes128-gcm@openssh.com -o{' -o'.join(client.split())}"
    )

    def copy(source: Path, out: Path) -> float:
        began = time.monotonic()
        if subprocess.call(["rsync", "-a", "-e", ssh, source, f"{_HOME}:{out}/"]):
            raise OccnetError("rsync failed")
        return time.monotonic() - began

    with subprocess.Popen(
        [_SSHD, "-D", "-f/dev/null", f"-h{folder}/host", *(f"-o{each}" for each in server)]
    ) as sshd:
        try:
            _await_listener(port)
            yield copy
        finally:
            sshd.terminate()


def _await_listener(port: int) -> None:
    for _ in range(500):
        with socket.socket() as probe:
            if probe.connect_ex((_HOME, port)) == 0:
                return
        time.sleep(0.02)
    raise OccnetError("sshd has not come up")
