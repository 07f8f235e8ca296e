"""Has a release write its folder in `fixtures/`: python -m tests.release.make_fixtures RELEASE"""

import json
import re
import shutil
import socket
import sys
import tempfile
from pathlib import Path

from tests.cli.processes import PATIENCE, wait_for
from tests.release import surface
from tests.release.nodes import FIXTURES, Version, noise, replay, save_capture, succeeded
from tests.release.scenes import SMALL_ONE_WAY, every_event
from tests.system.helpers import Tap, endpoint, staged_bytes
from tools.releases import WIRE_1, install, python


def capture(old, source, *flags, sending=()):
    """The datagrams of a one-way transfer, which a receiver has stored."""
    receiver = old.recv("--once", "--state-dir", source.with_suffix(".state"), *flags)
    with Tap(receiver.address) as tap:
        succeeded(old.send(tap.address, source, *SMALL_ONE_WAY, *flags, *sending))
        succeeded(receiver)
    return tap.seen


def write_keys_and_journal(old, work, stored):
    key = stored / "endpoints.key"
    assert old("keygen", key).status == 0
    assert old("keygen", "--relay-of", key, stored / "relay.key").status == 0
    for name in ("delivered", "undelivered"):
        (work / name).write_bytes(noise(1000))
        save_capture(stored / f"{name}.capture", capture(old, work / name, "--key", key))
    shutil.copytree(work / "delivered.state", stored / "state")


def write_partial_data(old, work, stored):
    """What a killed receiver kept of the start of a transfer, and the datagrams of the end."""
    (work / "resumed").write_bytes(noise(25_000))
    # With parity, either part might be enough by itself.
    datagrams = capture(old, work / "resumed", sending=() if stored.name == WIRE_1 else ("--parity=0%",))
    receiver = old.recv(out=work / "cut")
    replay(datagrams[: len(datagrams) * 3 // 4], receiver.address)
    wait_for(lambda: staged_bytes(work / "cut") > 14_000)
    receiver.popen.terminate()
    assert receiver.status == 1
    shutil.copytree(work / "cut/.occnet-partial", stored / "partial")
    save_capture(stored / "resumed.capture", datagrams[len(datagrams) * 2 // 5 :])


def write_records(old, work, stored):
    (work / "recorded").write_bytes(noise(50_000))
    receiver = old.recv("--once")
    netem = "--netem=loss 10% delay 5ms 3ms"
    relay = old.relay(receiver.address, netem, "--record", stored / "link2.csv")
    succeeded(old.send(relay.address, work / "recorded", netem, "--record", stored / "link1.csv"))
    relay.popen.terminate()
    assert relay.status == 0
    capacity = old("capacity", "--json", stored / "link1.csv", stored / "link2.csv")
    write_json(stored / "capacity.json", capacity.wait_for("result"))


def write_clock(old, work, stored, root):
    """The clock of a sender that took the year for 2100, and the journal of a receiver that believed it."""
    key = "--key", stored / "endpoints.key"
    (work / "dated").write_bytes(noise(10))
    # The journal tells folders apart by their absolute paths, so only a pipe's entries hold elsewhere.
    receiver = old.recv(*key, "--state-dir", stored / "future-receiver", out="-")
    words = "send", work / "dated", "--to", receiver.address, *key, "--state-dir", stored / "future-sender"
    misdate = "import time; time.time_ns = lambda: 4102444800 * 10**9"
    python(root, "-c", f"{misdate}; import runpy; runpy.run_module('occnet', run_name='__main__')", *words)
    succeeded(receiver)


def write_ledger(old, work, stored):
    (spool := work / "spool").mkdir()
    (spool / "sent").write_bytes(noise(10))
    watcher = old.send(
        old.recv(out=work / "watched").address, spool, "--watch", "--state-dir", work / "ledger"
    )
    watcher.wait_for("done")
    watcher.popen.terminate()
    assert watcher.status == 0
    shutil.copy(*(work / "ledger").glob("watch-*.sqlite"), stored / "ledger.sqlite")


def write_tunnel_journal(old, work, stored):
    """A one-way tunnel that carries the numbers 0 to 9, and its exit's journal after the first five."""
    key = "--key", stored / "endpoints.key"
    with socket.socket(type=socket.SOCK_DGRAM) as server, socket.socket(type=socket.SOCK_DGRAM) as client:
        server.bind(("127.0.0.1", 0))
        server.settimeout(PATIENCE)
        last = old.exit(f"udp:127.0.0.1:{server.getsockname()[1]}", *key, "--state-dir", work / "exit")
        with Tap(last.address) as tap:
            first = old.entry("udp", tap.address, *key, "--one-way", "--rate=1mbit", "--expect-loss=0%")
            for number in range(10):
                if number == 5:
                    shutil.copytree(work / "exit", stored / "exit")
                client.sendto(b"%d" % number, endpoint(first.address))
                assert server.recv(10) == b"%d" % number
    save_capture(stored / "tunnel.capture", tap.seen)


def write_interface(old, work, stored, root):
    write_json(stored / "surface.json", json.loads(python(root, surface.__file__)))
    write_json(stored / "events.json", every_event(old, work))
    examples = re.findall(r"```python\n(.*?)```", (root / "docs/api.md").read_text(), re.DOTALL)
    for number, example in enumerate(examples):
        (stored / f"api-example-{number}.txt").write_text(example)


def write_json(path, table):
    rows = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in table.items())
    path.write_text("{\n" + ",\n".join(rows) + "\n}\n")


def main(release):
    root, stored = install(release), FIXTURES / release
    stored.mkdir()
    with tempfile.TemporaryDirectory() as name:
        old = Version(work := Path(name), root)
        try:
            write_keys_and_journal(old, work, stored)
            write_partial_data(old, work, stored)
            write_records(old, work, stored)
            write_interface(old, work, stored, root)
            if release != WIRE_1:
                write_clock(old, work, stored, root)
                write_ledger(old, work, stored)
                write_tunnel_journal(old, work, stored)
                shutil.copytree(root / "examples", stored / "topologies")
        finally:
            old.end()


if __name__ == "__main__":
    main(*sys.argv[1:])
