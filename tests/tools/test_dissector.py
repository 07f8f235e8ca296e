import shutil
import subprocess
import tempfile
from pathlib import Path

import pytest

from occnet.coding.code import Layout
from occnet.lab.testbed.line import Line
from occnet.wire.data import BlockHeader, LinkAssumptions, pack_header
from occnet.wire.generation import Membership
from occnet.wire.header import Kind, Prefix
from occnet.wire.keys import Key
from tests.system.helpers import endpoint, wait_until
from tests.tools.test_compose_file import ROOT

pytestmark = pytest.mark.root

NOBODY = 65534
FIELDS = "kind hop transfer keyed aperture k parity_set blocks_before hops holding.block".split()  # noqa: SIM905


def dissect(capture):
    """As an ordinary user, since tshark loads no Lua as root."""
    with tempfile.TemporaryDirectory() as name:
        Path(name).chmod(0o755)
        script = shutil.copy(ROOT / "tools/wireshark/occnet.lua", name)
        columns = [f"-eoccnet.{field}" for field in FIELDS] + ["-e_ws.lua.error"]
        command = [
            "tshark",
            "-r-",
            f"-Xlua_script:{script}",
            "-oudp.try_heuristic_first:TRUE",
            "-Tfields",
            *columns,
        ]
        options = {
            "user": NOBODY,
            "cwd": name,
            "env": {"HOME": name, "PATH": "/usr/bin"},
            "capture_output": True,
        }
        printed = subprocess.run(command, input=capture.read_bytes(), **options).stdout.decode()
    return [dict(zip([*FIELDS, "error"], line.split("\t"), strict=True)) for line in printed.splitlines()]


@pytest.mark.parametrize("keyed", [False, True])
def test_tshark_reads_a_capture_and_a_key_hides_the_content(tmp_path, keyed):
    Key.generate().save(tmp_path / "key")
    (source := tmp_path / "secret-name").write_bytes(b"secret content " * 20_000)
    capture, flags = tmp_path / "capture", ["--no-offload", *(["--key", tmp_path / "key"] if keyed else [])]
    with Line(["loss 10%"] * 2, tmp_path / "out", flags=flags) as line, capture.open("wb") as file:
        ours = " or ".join(f"udp port {endpoint(line.address(node))[1]}" for node in (1, 2))
        with subprocess.Popen(
            ["dumpcap", "-q", "-ilo", "-B32", "-f", ours, "-aduration:60", "-w-"], stdout=file
        ) as dump:
            try:
                wait_until(lambda: capture.stat().st_size)
                done = line.measure(source, "--rate=10mbit").sender.wait_for("done")
                wait_until(
                    lambda: any((p["kind"], p["hop"]) == ("2", "2") for p in dissect(capture)), timeout=20
                )
            finally:
                dump.terminate()
    packets = dissect(capture)
    assert {packet["error"] for packet in packets} == {""}
    assert {packet["transfer"] for packet in packets} == {f"0x{done['transfer']}"}
    assert {(packet["kind"], packet["hop"]) for packet in packets} >= {(k, h) for k in "023" for h in "12"}
    assert {packet["aperture"] for packet in packets if packet["kind"] == "0"} == {"128"}
    assert {packet["keyed"] in ("1", "True") for packet in packets} == {keyed}
    assert any(packet["hops"] == "1" and packet["holding.block"] for packet in packets)
    for secret in (b"secret-name", b"secret content"):
        assert (secret in capture.read_bytes()) != keyed


def test_tshark_reads_the_outer_codes_header(tmp_path):
    place = Membership(blocks_before=5, symbols_before=900, parity_set=2)
    header = BlockHeader(7, Layout(300, 16, 4, "sweep"), LinkAssumptions(1e6, 0.1), membership=place)
    prefix = Prefix(Kind.DATA, 1, 2, one_way=True, version=2, outer=True)
    dump = "0 " + (pack_header(prefix, header, keyed=False) + bytes(30)).hex(" ")
    subprocess.run(["text2pcap", "-q", "-u9,9", "-", tmp_path / "capture"], input=dump.encode(), check=True)
    (packet,) = dissect(tmp_path / "capture")
    fields = "k", "aperture", "blocks_before", "parity_set", "error"
    assert [packet[field] for field in fields] == ["300", "16", "5", "2", ""]
