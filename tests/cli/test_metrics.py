import http.client
import socket

import pytest
import trio
from prometheus_client.parser import text_string_to_metric_families

from occnet.daemon import metrics
from occnet.errors import TransferError
from occnet.events import Statistics
from occnet.version import VERSION
from occnet.wire.versions import VERSIONS
from tests.cli.processes import ROOT

ODD_REASON = 'a"b\n\\'
STATISTICS = Statistics(
    role="relay", kernel="c", packets_received=8, packets_innovative=6, rate_bps=80.0, drops={ODD_REASON: 3}
)
SCRAPE = b"GET /metrics HTTP/1.1\r\nHost: x\r\n\r\n"


def samples_of(page):
    families = text_string_to_metric_families(page.decode())
    return {(each.name, *each.labels.values()): each.value for family in families for each in family.samples}


@pytest.fixture
async def port(nursery):
    return await nursery.start(metrics.serve_metrics, "127.0.0.1", 0, lambda: STATISTICS)


async def ask(port, request):
    async with await trio.open_tcp_stream("127.0.0.1", port) as stream:
        await stream.send_all(request)
        head, _, body = b"".join([part async for part in stream]).partition(b"\r\n\r\n")
    return int(head.split()[1]), body


async def test_the_page_gives_the_statistics_and_all_of_it_is_documented(port):
    status, page = await ask(port, SCRAPE)
    samples = samples_of(page)
    assert status == 200
    assert samples["occnet_innovative_ratio",] == 0.75
    assert samples["occnet_build_info", VERSION, ",".join(map(str, VERSIONS))] == 1
    assert samples["occnet_rate_bytes_per_second",] == 10
    assert samples["occnet_drops_total", ODD_REASON] == 3
    assert samples["process_resident_memory_bytes",] > 0
    manual = (ROOT / "docs/deployment.md").read_text()
    assert [name for name, *_ in samples if name.startswith("occnet") and f"`{name}" not in manual] == []


@pytest.mark.parametrize(
    ("request_", "status"),
    [
        (b"GET /metrics?x=1 HTTP/1.0\n\n", 200),
        (b"GET /other HTTP/1.1\r\n\r\n", 404),
        (b"POST /metrics HTTP/1.1\r\n\r\n", 405),
        (b"\xff\r\n\r\n", 400),
        (b"x" * 8193, 400),
    ],
    ids=["query", "path", "method", "junk", "too long"],
)
async def test_other_requests(port, request_, status):
    assert (await ask(port, request_))[0] == status


async def test_idle_clients_do_not_keep_a_scrape_out(port, monkeypatch):
    monkeypatch.setattr(metrics, "_PATIENCE", 1.0)
    idle = [await trio.open_tcp_stream("127.0.0.1", port) for _ in range(metrics._WORKERS + 1)]
    with trio.fail_after(30):
        assert (await ask(port, SCRAPE))[0] == 200
    for stream in idle:
        await stream.aclose()


async def test_a_port_in_use():
    with (
        socket.create_server(("127.0.0.1", 0)) as taken,
        pytest.raises(TransferError, match="already in use"),
    ):
        await metrics.serve_metrics(*taken.getsockname(), lambda: STATISTICS)


def test_a_running_receiver_is_scraped(occnet, file):
    receiver = occnet.recv("--metrics", "127.0.0.1:0")
    assert occnet("send", file, "--to", receiver.address).status == 0
    client = http.client.HTTPConnection(receiver.wait_for("listening")["metrics"], timeout=30)
    client.request("GET", "/metrics")
    samples = samples_of(client.getresponse().read())
    assert samples["occnet_transfers_total", "done"] == 1
    assert samples["occnet_packets_received_total",] >= samples["occnet_packets_innovative_total",] > 140
