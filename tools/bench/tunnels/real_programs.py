"""Real programs at the ends of a kernel line: ssh, ffmpeg and WireGuard. Root tests use them too."""

import os
import secrets
import subprocess
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from occnet.errors import OccnetError
from tools.bench.contenders import await_listener
from tools.kernel_line import KernelNetwork

HOME = "127.0.0.1"
SSHD = "/usr/sbin/sshd"
SSH_PORT, VIDEO_PORT, WIREGUARD_PORT = 22, 5004, 51820
WIREGUARD_SERVER = "10.78.0.2"
_FFMPEG = ["ffmpeg", "-nostdin", "-loglevel", "quiet"]


def run(*command: object, timeout: float = 120.0, given: bytes = b"") -> bytes:
    words = list(map(str, command))
    try:
        return subprocess.run(words, input=given, capture_output=True, check=True, timeout=timeout).stdout
    except subprocess.SubprocessError as error:
        raise OccnetError(f"{error} {getattr(error, 'stderr', None) or ''}") from None


def start_sshd(kernel: KernelNetwork, node: int, folder: Path) -> list[str]:
    """Return the options with which ssh and scp log in to it."""
    for name in ("host", "user"):
        if not (folder / name).exists():
            run("ssh-keygen", "-qt", "ed25519", "-N", "", "-f", folder / name)
    os.makedirs("/run/sshd", exist_ok=True)
    settings = f"AuthorizedKeysFile={folder}/user.pub StrictModes=no PasswordAuthentication=no PidFile=none"
    options = [
        f"-o{each}" for each in (*settings.split(), "Subsystem=sftp internal-sftp", "LoginGraceTime=300")
    ]
    kernel.spawn(node, SSHD, "-D", "-f/dev/null", f"-h{folder}/host", *options)
    await_listener(kernel, node, SSH_PORT)
    settings = "BatchMode=yes IdentitiesOnly=yes StrictHostKeyChecking=no UserKnownHostsFile=/dev/null"
    return ["-F/dev/null", f"-i{folder}/user", *(f"-o{each}" for each in settings.split())]


def damaged_frames(kernel: KernelNetwork, port: int, folder: Path, seconds: int) -> tuple[int, int]:
    """Play 2 Mbit/s of MPEG-TS into the first node. Return the frames damaged at the last, and all."""
    clip, copy, last = folder / "clip.ts", folder / "copy.ts", len(kernel.wires)
    source = ["-f", "lavfi", "-i", f"testsrc2=size=640x360:rate=25:duration={seconds}"]
    run(*_FFMPEG, "-y", *source, "-c:v", "mpeg2video", "-b:v", "2M", clip)
    # Raw data, so that the player's own probing and its end take nothing from the copy.
    address = f"udp://{HOME}:{VIDEO_PORT}?timeout=4000000"
    player = kernel.spawn(
        last, *_FFMPEG, "-y", "-f", "data", "-i", address, "-map", "0", "-c", "copy", "-f", "data", copy
    )
    await_listener(kernel, last, VIDEO_PORT)
    target = f"udp://{HOME}:{port}?pkt_size=1316"
    run(*kernel.inside(0), *_FFMPEG, "-re", "-i", clip, "-c", "copy", "-f", "mpegts", target)
    player.wait(30)
    sent, come = (_frame_digests(each) for each in (clip, copy))
    return len([digest for digest in sent if digest not in come]), len(sent)


def _frame_digests(clip: Path) -> list[bytes]:
    lines = run(*_FFMPEG, "-max_error_rate", "1", "-i", clip, "-f", "framemd5", "-").splitlines()
    return [line.split()[-1] for line in lines if not line.startswith(b"#")]


@contextmanager
def wireguard(kernel: KernelNetwork, endpoint: str, folder: Path) -> Iterator[None]:
    """From the first node, which writes to `endpoint`, to WIREGUARD_SERVER at the last."""
    keys = [run("wg", "genkey") for _ in range(2)]
    with ExitStack() as stack:
        for end, node in enumerate((0, len(kernel.wires))):
            name = f"wg{secrets.token_hex(3)}"
            process = kernel.spawn(node, "wireguard-go", "-f", name)
            stack.callback(process.wait)
            stack.callback(process.terminate)  # so that it removes its socket
            while not os.path.exists(f"/var/run/wireguard/{name}.sock"):
                if process.poll() is not None:
                    raise OccnetError("wireguard-go has not started")
                time.sleep(0.02)
            (folder / name).write_bytes(keys[end])
            peer = run("wg", "pubkey", given=keys[1 - end]).decode().strip()
            kernel.shell(
                node,
                f"""wg set {name} private-key {folder / name} listen-port {WIREGUARD_PORT} \\
                    peer {peer} allowed-ips 10.78.0.0/24 {"" if end else f"endpoint {endpoint}"}
                ip address add 10.78.0.{end + 1}/24 dev {name}
                ip link set {name} mtu 1280 up""",
            )
        yield
