"""Runs that the release made for the fixtures, and that the tests make again with today's code."""

from tests.release.nodes import noise, succeeded

SMALL_ONE_WAY = ("--one-way", "--rate=5mbit", "--expect-loss=0%", "--mtu=576", "--k=16", "--aperture=16")
SIM = ("sim", "--k=32", "--trials=2", "--seed=1", "--json")


def every_event(version, folder):
    """One event of each kind from each command that prints it, by "COMMAND EVENT"."""
    (folder / "sample").write_bytes(noise(200_000))
    shared = ["--timeout=60s", "--no-offload", "--insecure", "--metrics=127.0.0.1:0"]
    inlet = ["--memory=64MiB", "--netem-back=delay 1ms"]
    receiver = version.recv(*shared, *inlet, "--overwrite", "--max-size=1MB", "--state-dir=state")
    relay = version.relay(
        receiver.address, *shared, *inlet, "--rate=9mbit", "--expect-loss=1%", "--netem=loss 1%"
    )
    code = ["--order=sweep", "--k=64", "--aperture=32", "--chunks=8", "--mtu=1400"]
    # Slow enough for a progress event at both ends.
    slow = ["--rate=800kbit", "--netem=loss 1%", "--name=renamed", f"--record={folder / 'record'}"]
    sender = version.send(relay.address, folder / "sample", *shared, *code, *slow)
    succeeded(sender)
    (folder / "large").write_bytes(noise(1_100_000))
    refused = version.send(relay.address, folder / "large")
    assert refused.status == 1
    receiver.wait_for("failed")
    for node in (relay, receiver):
        node.popen.terminate()
        assert node.status == 0
    printed = [("send", refused), ("send", sender), ("relay", relay), ("recv", receiver)]
    for words in (
        SIM,
        ("capacity", "--json", folder / "record"),
        ("bench", "--json", "--hops=1", "--loss=1%", "--size=100KB", "--repeat=1", "--timeout=60s"),
    ):
        printed.append((words[0], version(*words)))
        assert printed[-1][1].status == 0
    return {
        f"{command} {event['event']}": event
        for command, process in printed
        for event in process.events()
        if event["event"] != "notice"
    }
