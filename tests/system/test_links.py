"""What real links do to a node, for a file, a tunnel's upload and its download."""

from contextlib import ExitStack, contextmanager

import pytest

from tests.system.helpers import MIB, wait_until
from tools.bench.tunnels.line import Program, tcp_tunnel
from tools.kernel_line import PORT, KernelLine, Wire

pytestmark = [pytest.mark.root, pytest.mark.parametrize("kind", ["file", "upload", "download"])]


@contextmanager
def traffic(kind, kernel, sample, tmp_path, interface=""):
    """Gives a function that waits until all has arrived."""
    flags = [f"--listen={kernel.host(1)}:{PORT}{interface}"]
    with ExitStack() as stack:
        if kind == "file":
            line = stack.enter_context(kernel.occnet(tmp_path / "out", recv_flags=flags))
            sender = line.send(sample)
            yield lambda: sender.wait() == 0
        else:
            line = stack.enter_context(tcp_tunnel(kernel, tmp_path, exit_flags=flags))
            yield stack.enter_context(Program(line.inside(0), kind, "127.0.0.1", line.port, 5 * MIB)).answer


def carried(kernel):
    counters = kernel.counters(0)
    return counters["offered"] + counters["upstream"]


def test_a_node_whose_port_is_dropped_tries_another(kind, sample, tmp_path):
    with KernelLine([Wire(20e6)]) as kernel, traffic(kind, kernel, sample, tmp_path) as finish:
        wait_until(lambda: carried(kernel) > 200)
        port = kernel.shell(0, f"ss -Hun 'dport = :{PORT}'").split()[2].rpartition(":")[2]
        kernel.shell(
            1,
            "nft add table inet wall; nft add chain inet wall in '{ type filter hook input priority 0; }'; "
            f"nft add rule inet wall in udp sport {port} drop",
        )
        assert finish()


def test_a_node_listens_on_an_interface_that_is_made_again(kind, sample, tmp_path):
    with KernelLine([Wire(20e6)]) as kernel:
        # The address moves to a bridge, which can be made again while the link stays.
        make = f"""ip link add radio address 02:77:00:00:00:02 up type bridge mcast_snooping 0
            ip link set west master radio
            ip address add {kernel.host(1)}/24 dev radio
            ip neighbour add 10.77.0.1 lladdr 02:77:00:00:00:01 dev radio"""
        kernel.shell(1, f"ip address flush dev west; {make}")
        with traffic(kind, kernel, sample, tmp_path, "@radio") as finish:
            wait_until(lambda: carried(kernel) > 200)
            kernel.shell(1, f"ip link delete radio; {make}")
            assert finish()
