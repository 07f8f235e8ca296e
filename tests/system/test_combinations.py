"""Each seed draws a handful of features, and real processes use them all at once."""

import os
import random
import subprocess

from occnet.lab.testbed.network import Network
from occnet.lab.testbed.topology import Topology

LOSSY = "loss 5% delay 2ms 1ms"
SHAPES = {
    "link": "s>r",
    "line": "s>a a>b b>r",
    "paths": "s>a s>r a>r",
    "paths that meet": "s>a a>b a>c b>c c>r",
    "copies": "s>q s>a a>r",
    "paths, then copies": "s>a s>b a>b b>q b>r",
}
ONE_WAY = ["--one-way", "--rate=8mbit", "--expect-loss=15%"]
EXTRAS = ["--compress=off", "--mtu=1280", "--mtu=700", "--order=random", "--k=64", "--no-offload"]
ONE_WAY_EXTRAS = ["--parity=30%", "--parity=0%", "--rounds=2", "--expect-outage=50ms"]
RECV_EXTRAS = ["--salvage", "--memory=16MiB", "--no-offload", "--max-size=1GiB"]


def grow_folder(folder, rng):
    """Something of every kind that the stream treats in a way of its own."""
    (folder / "empty folder").mkdir(parents=True)
    (folder / "empty").touch()
    (folder / "link").symlink_to("nowhere")
    (folder / os.fsdecode(b"odd\n\xff")).write_bytes(rng.randbytes(1))
    (folder / "noise").write_bytes(rng.randbytes(rng.randrange(100_000, 600_000)))
    (folder / "log").write_text("".join(f"{rng.random()} all is well\n" for _ in range(20_000)))
    with (folder / "sparse").open("wb") as sparse:
        for place in (0, 1 << 20):
            sparse.seek(place)
            sparse.write(rng.randbytes(5000))
        sparse.truncate(3 << 19)
    for number in range(rng.choice((0, 200))):
        (folder / f"small {number}").write_bytes(rng.randbytes(rng.randrange(2000)))
    return folder


def some(rng, flags):
    return rng.sample(flags, rng.randrange(3))


def pytest_generate_tests(metafunc):
    metafunc.parametrize("seed", range(100 if metafunc.config.getoption("--soak") else 1))


def test_a_folder_its_changes_and_a_pipe_arrive(seed, tmp_path, key):
    rng = random.Random(seed)
    shape, one_way, keyed = rng.choice(list(SHAPES)), rng.random() < 0.4, rng.random() < 0.5
    flags = some(rng, EXTRAS) + (ONE_WAY + some(rng, ONE_WAY_EXTRAS) if one_way else [])
    recv_flags = some(rng, RECV_EXTRAS)
    print(shape, "keyed" * keyed, *flags, "| recv", *recv_flags)
    topology = Topology.of({tuple(link.split(">")): LOSSY for link in SHAPES[shape].split()})
    folder, state = grow_folder(tmp_path / "folder", rng), f"--state-dir={tmp_path}"
    with Network(
        topology,
        tmp_path / "out",
        flags=["--timeout=40s", *[f"--key={key}"] * keyed],
        recv_flags=["--overwrite", state, *recv_flags],
    ) as network:
        copies = [network.folder(receiver) for receiver in topology.receivers]

        def send_folder():
            network.measure(folder, state, *flags)
            for copy in copies:
                assert (
                    subprocess.call(["diff", "--recursive", "--no-dereference", folder, copy / "folder"]) == 0
                )

        send_folder()
        with (folder / "noise").open("r+b") as changed:
            changed.seek(rng.randrange(700_000))
            changed.write(b"changed")
        (folder / "new").write_text("new")
        (rng.choice(copies) / "folder/log").unlink()
        send_folder()

        with subprocess.Popen(["cat", folder / "log", folder / "noise"], stdout=subprocess.PIPE) as cat:
            network.measure("-", state, *(flag for flag in flags if flag != "--rounds=2"), stdin=cat.stdout)
        piped = (folder / "log").read_bytes() + (folder / "noise").read_bytes()
        assert all((copy / "stdin").read_bytes() == piped for copy in copies)
        assert not any("internal_error" in node["drops"] for node in network.statistics())
