"""Has the release write `fixtures/`: python -m tests.release.make_fixtures"""

import json
import re
import shutil
import tempfile
from pathlib import Path

from tests.cli.processes import wait_for
from tests.release import surface
from tests.release.installation import install, python
from tests.release.nodes import FIXTURES, Version, noise, replay, save_capture, succeeded
from tests.release.scenes import SMALL_ONE_WAY, every_event
from tests.system.helpers import Tap, staged_bytes


def capture(old, source, *flags):
    """The datagrams of a one-way transfer, which a receiver has stored."""
    receiver = old.recv("--once", "--state-dir", source.with_suffix(".state"), *flags)
    with Tap(receiver.address) as tap:
        succeeded(old.send(tap.address, source, *SMALL_ONE_WAY, *flags))
        succeeded(receiver)
    return tap.seen


def write_keys_and_journal(old, work):
    key = FIXTURES / "endpoints.key"
    assert old("keygen", key).status == 0
    assert old("keygen", "--relay-of", key, FIXTURES / "relay.key").status == 0
    for name in ("delivered", "undelivered"):
        (work / name).write_bytes(noise(1000))
        save_capture(FIXTURES / f"{name}.capture", capture(old, work / name, "--key", key))
    shutil.copytree(work / "delivered.state", FIXTURES / "state")


def write_partial_data(old, work):
    """What a killed receiver kept of the start of a transfer, and the datagrams of the end."""
    (work / "resumed").write_bytes(noise(25_000))
    datagrams = capture(old, work / "resumed")
    receiver = old.recv(out=work / "cut")
    replay(datagrams[: len(datagrams) * 3 // 4], receiver.address)
    wait_for(lambda: staged_bytes(work / "cut") > 14_000)
    receiver.popen.terminate()
    assert receiver.status == 1
    shutil.copytree(work / "cut/.occnet-partial", FIXTURES / "partial")
    save_capture(FIXTURES / "resumed.capture", datagrams[len(datagrams) * 2 // 5 :])


def write_records(old, work):
    (work / "recorded").write_bytes(noise(50_000))
    receiver = old.recv("--once")
    netem = "--netem=loss 10% delay 5ms 3ms"
    relay = old.relay(receiver.address, netem, "--record", FIXTURES / "link2.csv")
    succeeded(old.send(relay.address, work / "recorded", netem, "--record", FIXTURES / "link1.csv"))
    relay.popen.terminate()
    assert relay.status == 0
    capacity = old("capacity", "--json", FIXTURES / "link1.csv", FIXTURES / "link2.csv")
    write_json("capacity.json", capacity.wait_for("result"))


def write_interface(old, work, release):
    write_json("surface.json", json.loads(python(release, surface.__file__)))
    write_json("events.json", every_event(old, work))
    examples = re.findall(r"```python\n(.*?)```", (release / "docs/api.md").read_text(), re.DOTALL)
    for number, example in enumerate(examples):
        (FIXTURES / f"api-example-{number}.txt").write_text(example)


def write_json(name, table):
    rows = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in table.items())
    (FIXTURES / name).write_text("{\n" + ",\n".join(rows) + "\n}\n")


def main():
    release = install()
    shutil.rmtree(FIXTURES, ignore_errors=True)
    FIXTURES.mkdir()
    with tempfile.TemporaryDirectory() as name:
        old = Version(work := Path(name), release)
        try:
            write_keys_and_journal(old, work)
            write_partial_data(old, work)
            write_records(old, work)
            write_interface(old, work, release)
        finally:
            old.end()


if __name__ == "__main__":
    main()
