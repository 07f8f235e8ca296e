"""The bytes that are not sent: compression beside rsync, holes, changed files, and files that are there."""

import argparse
import os
import shutil
import subprocess
import sysconfig
import time
from pathlib import Path
from statistics import median

from occnet.errors import OccnetError
from occnet.lab.testbed.line import Line, write_noise
from occnet.units import format_size
from tools.bench.cases import Case, run_cases
from tools.bench.contenders import await_listener
from tools.kernel_line import KernelLine, Wire

_MIB = 1 << 20
_SOURCE_BYTES = 2_300_000
_RSYNC_PORT = 9400
_FRAME_BYTES = 1514


def source_files(folder: Path) -> str:
    """rsync gets a daemon that is up before the clock starts, so it does not pay for ssh."""
    if not shutil.which("rsync"):
        raise OccnetError("rsync not found: apt install rsync")
    tree, size = folder / "tree", 0
    tree.mkdir()
    for path in sorted(Path(sysconfig.get_path("stdlib")).glob("*.py")):
        if (size := size + path.stat().st_size) <= _SOURCE_BYTES:
            shutil.copy2(path, tree)
    races = [_race(tree, folder / str(run)) for run in range(3)]
    ours, theirs = map(median, zip(*races, strict=True))
    return f"{ours:.2f} s, {ours / theirs:.0%} of the {theirs:.2f} s of `rsync -az`"


def random_data(folder: Path) -> str:
    source, goodputs = write_noise(folder / "sample", 256 * _MIB), dict[str, list[float]](auto=[], off=[])
    with Line([""], None) as line:
        for mode in ("auto", "off", "off", "auto") * 3:
            done = line.measure(source, f"--compress={mode}").sender.wait_for("done")
            goodputs[mode].append(done["goodput_bps"])
    auto, off = map(median, goodputs.values())
    return f"{auto / 1e9:.2f} Gbit/s, {auto / off:.1%} of `--compress off`"


def sparse_image(folder: Path) -> str:
    with (image := folder / "image").open("wb") as file:
        file.truncate(128 * _MIB)
        for part in range(16):
            os.pwrite(file.fileno(), os.urandom(_MIB // 16), part * 8 * _MIB)
    sent = _bytes_sent(image, folder / "out", "--compress=off")
    return f"{sent} sent, and {format_size((folder / 'out/image').stat().st_blocks * 512)} allocated"


def appended(folder: Path) -> str:
    with _with_a_copy(folder).open("ab") as file:
        file.write(os.urandom(1000))
    return f"{_bytes_sent(folder / 'sample', folder / 'out')} sent"


def changed_in_place(folder: Path) -> str:
    with _with_a_copy(folder).open("r+b") as file:
        for position in range(_MIB, 32 * _MIB, 8 * _MIB // 5):
            os.pwrite(file.fileno(), os.urandom(1000), position)
    return f"{_bytes_sent(folder / 'sample', folder / 'out')} sent"


def half_present(folder: Path) -> str:
    few, many = (_resend(folder / str(count), count) for count in (10_000, 100_000))
    return f"{many:.1f} s, {many / few:.1f} times the {few:.2f} s of 10,000"


CASES: dict[str, Case] = {
    "source-files": ("100%", source_files),
    "random": ("97%", random_data),
    "sparse": ("2 MiB", sparse_image),
    "appended": ("2 MiB", appended),
    "changed": ("2 MiB", changed_in_place),
    "half-present": ("about 10 times", half_present),
}


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("names", nargs="*", metavar="NAME", help=" ".join(CASES))


def run(arguments: argparse.Namespace) -> None:
    run_cases(CASES, arguments.names)


def _race(tree: Path, folder: Path) -> tuple[float, float]:
    with KernelLine([Wire(1e6)] * 2) as kernel, kernel.occnet(folder / "out") as line:
        ours = line.measure(tree).seconds
    with KernelLine([Wire(1e6)] * 2) as kernel:
        theirs = _rsync(kernel, tree, folder)
    for copy in ("out", "rsync"):
        _compare(tree, folder / copy / "tree")
    return ours, theirs


def _rsync(kernel: KernelLine, tree: Path, folder: Path) -> float:
    (folder / "rsync").mkdir()
    (settings := folder / "rsyncd.conf").write_text(
        f"[out]\npath = {folder / 'rsync'}\nread only = no\nuse chroot = no\nuid = 0\ngid = 0\n"
    )
    kernel.spawn(2, "rsync", "--daemon", "--no-detach", f"--port={_RSYNC_PORT}", f"--config={settings}")
    await_listener(kernel, 2, _RSYNC_PORT)
    started = time.monotonic()
    if kernel.spawn(0, "rsync", "-az", tree, f"rsync://{kernel.host(2)}:{_RSYNC_PORT}/out/").wait(60):
        raise OccnetError("rsync failed")
    return time.monotonic() - started


def _with_a_copy(folder: Path) -> Path:
    (folder / "out").mkdir()
    shutil.copy2(write_noise(folder / "sample", 32 * _MIB), folder / "out")
    return folder / "sample"


def _bytes_sent(source: Path, out: Path, *flags: str) -> str:
    """Every packet counts as a full frame."""
    with Line([""], out, recv_flags=["--overwrite"]) as line:
        packets = line.measure(source, *flags).sender.wait_for("done")["packets_sent"]
    _compare(source, out / source.name)
    return format_size(packets * _FRAME_BYTES)


def _resend(folder: Path, count: int) -> float:
    """The time leaves start-up out, which would flatter the ratio."""
    for group in range(count // 1000):
        places = [root / "tree" / f"{group:03}" for root in (folder, folder / "out")]
        for place in places:
            place.mkdir(parents=True)
        for number in range(1000):
            content = os.urandom(200)
            for place in places[: 1 + number % 2]:
                (place / f"{number:03}").write_bytes(content)
    with Line([""], folder / "out") as line:
        return float(line.measure(folder / "tree").sender.wait_for("done")["seconds"])


def _compare(source: Path, copy: Path) -> None:
    if subprocess.run(["diff", "-rq", source, copy]).returncode:
        raise OccnetError(f"{copy} is not what was sent")
