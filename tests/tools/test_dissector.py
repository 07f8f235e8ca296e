import shutil
import socket
import subprocess
import tempfile
from contextlib import contextmanager
from pathlib import Path

import pytest

from occnet.coding.code import Layout
from occnet.lab.testbed.line import Line
from occnet.wire.data import BlockHeader, LinkAssumptions, pack_header
from occnet.wire.feedback import NOTHING_HEARD, HopQueue, LinkReport, pack_reports
from occnet.wire.generation import Membership
from occnet.wire.header import Kind, Prefix
from occnet.wire.keys import Key
from occnet.wire.sizing import pack_probe, sizing_head
from tests.system.helpers import ONE_WAY, endpoint, wait_until
from tests.tools.test_compose_file import ROOT
from tests.wire.test_mesh import MESH
from tools.bench.tunnels.line import TunnelLine

pytestmark = pytest.mark.root

NOBODY = 65534
FIELDS = "kind hop transfer keyed aperture k parity_set blocks_before hops holding.block".split()  # noqa: SIM905


def dissect(capture, fields=FIELDS):
    """As an ordinary user, since tshark loads no Lua as root."""
    with tempfile.TemporaryDirectory() as name:
        Path(name).chmod(0o755)
        script = shutil.copy(ROOT / "tools/wireshark/occnet.lua", name)
        columns = [f"-eoccnet.{field}" for field in fields] + ["-e_ws.lua.error"]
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
    return [dict(zip([*fields, "error"], line.split("\t"), strict=True)) for line in printed.splitlines()]


def dissect_one(datagram, folder, fields=FIELDS):
    dump = "0 " + datagram.hex(" ")
    subprocess.run(["text2pcap", "-q", "-u9,9", "-", folder / "capture"], input=dump.encode(), check=True)
    (packet,) = dissect(folder / "capture", fields)
    return packet


@contextmanager
def capturing(capture, addresses):
    ours = " or ".join(f"udp port {endpoint(address)[1]}" for address in addresses)
    command = ["dumpcap", "-q", "-ilo", "-B32", "-f", ours, "-aduration:60", "-w-"]
    with capture.open("wb") as file, subprocess.Popen(command, stdout=file) as dump:
        try:
            wait_until(lambda: capture.stat().st_size)
            yield
        finally:
            dump.terminate()


@pytest.mark.parametrize("keyed", [False, True])
def test_tshark_reads_a_capture_and_a_key_hides_the_content(tmp_path, keyed):
    Key.generate().save(tmp_path / "key")
    (source := tmp_path / "secret-name").write_bytes(b"secret content " * 20_000)
    capture, flags = tmp_path / "capture", ["--no-offload", *(["--key", tmp_path / "key"] if keyed else [])]
    with (
        Line(["loss 10%"] * 2, tmp_path / "out", flags=flags) as line,
        capturing(capture, map(line.address, (1, 2))),
    ):
        done = line.measure(source, "--rate=10mbit", "--compress=off").sender.wait_for("done")
        wait_until(lambda: any((p["kind"], p["hop"]) == ("2", "2") for p in dissect(capture)), timeout=20)
    packets = dissect(capture)
    assert {packet["error"] for packet in packets} == {""}
    version_check = f"0x{b'wire'.hex()}{done['transfer'][8:]}"
    transfers = {packet["transfer"] for packet in packets if packet["kind"] != "7"}
    assert transfers - {version_check} == {f"0x{done['transfer']}"}
    assert {(packet["kind"], packet["hop"]) for packet in packets} >= {(k, h) for k in "023" for h in "12"}
    assert {packet["aperture"] for packet in packets if packet["kind"] == "0"} == {"64" if keyed else "128"}
    assert {packet["keyed"] in ("1", "True") for packet in packets} == {keyed}
    assert any(packet["hops"] == "1" and packet["holding.block"] for packet in packets)
    for secret in (b"secret-name", b"secret content"):
        assert (secret in capture.read_bytes()) != keyed


def test_tshark_reads_the_outer_codes_header(tmp_path):
    place = Membership(blocks_before=5, symbols_before=900, parity_set=2)
    header = BlockHeader(7, Layout(300, 16, 4, "sweep"), LinkAssumptions(1e6, 0.1), membership=place)
    prefix = Prefix(Kind.DATA, 1, 2, one_way=True, version=2, outer=True)
    packet = dissect_one(pack_header(prefix, header, keyed=False) + bytes(30), tmp_path)
    fields = "k", "aperture", "blocks_before", "parity_set", "error"
    assert [packet[field] for field in fields] == ["300", "16", "5", "2", ""]


def test_tshark_reads_a_fork_and_a_size_probe(tmp_path):
    forked = Prefix(Kind.PROBE, 1, 2, hop=3, version=2, forked=True).pack(keyed=False) + bytes(200)
    packet = dissect_one(forked, tmp_path, ["hop", "forked"])
    assert (packet["hop"], packet["forked"] in ("1", "True")) == ("3", True)
    packet = dissect_one(pack_probe(sizing_head(5, False), 77, 100), tmp_path, ["kind", "sizing.serial"])
    assert packet == {"kind": "7", "sizing.serial": "77", "error": ""}


@pytest.mark.parametrize("one_way", [False, True])
def test_tshark_reads_a_tunnel(tmp_path, one_way):
    capture, fields = tmp_path / "capture", ["kind", "vector", "tunnel.start", "ack.stop", "received"]
    flags = {"entry_flags": ONE_WAY * one_way, "end_flags": ["--no-offload"]}
    with socket.socket(type=socket.SOCK_DGRAM) as server, socket.socket(type=socket.SOCK_DGRAM) as client:
        server.bind(("127.0.0.1", 0))
        with (
            TunnelLine(["loss 10%"], tmp_path, f"udp:127.0.0.1:{server.getsockname()[1]}", **flags) as line,
            capturing(capture, [line.addresses[1]]),
        ):

            def has_enough():
                for _ in range(20):
                    client.sendto(b"hello", ("127.0.0.1", line.port))
                return len(dissect(capture, fields)) > 60

            wait_until(has_enough)
    packets = dissect(capture, fields)
    assert {packet["error"] for packet in packets} == {""}
    data, statuses = ([packet for packet in packets if packet["kind"] == kind] for kind in "56")
    assert {len(packet["vector"]) // 2 for packet in data} == {32 if one_way else 8}
    if not one_way:
        # An acknowledgement names a symbol that was sent, and the report on the link follows it.
        stops = {int(packet["tunnel.start"]) + 1 for packet in data}
        assert any(int(each["ack.stop"].split(",")[0]) in stops and each["received"] for each in statuses)


def test_what_waits_for_a_link_is_dissected(tmp_path):
    hop = MESH.links[0].hop._replace(queue=HopQueue(3 << 20, 7 << 16 | 9, is_down=True))
    report = NOTHING_HEARD._replace(hops=(hop,), takes_below=12)
    (body,) = pack_reports(2, lambda: LinkReport(1, 1, 5, 5, 5, 0, 0.0, 0.0, 0.0), report)
    datagram = Prefix(Kind.FEEDBACK, 1, 2, version=2).pack(keyed=False) + body + bytes(4)
    fields = ["queue.waiting", "queue.flags", "queue.block", "queue.row", "takes_below"]
    assert list(dissect_one(datagram, tmp_path, fields).values()) == ["3072", "1", "7", "9", "12", ""]


def test_the_map_of_a_mesh_is_dissected(tmp_path):
    link_report = LinkReport(1, 1, 5, 5, 5, 0, 0.0, 0.0, 0.0)
    (body,) = pack_reports(2, lambda: link_report, NOTHING_HEARD._replace(mesh=MESH))
    datagram = Prefix(Kind.FEEDBACK, 1, 2, version=2).pack(keyed=False) + body + bytes(4)
    packet = dissect_one(datagram, tmp_path, ["mesh.address", "mesh.end", "report.state", "receipt"])
    assert list(packet.values()) == ["b:1", "9", "8", MESH.receipts[0].hex(), ""]
