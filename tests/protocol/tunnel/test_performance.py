"""A tunnel's throughput, delay and cost in virtual time, alone and beside other connections."""

import pytest

from occnet.limits import MIN_MEMORY
from tests.protocol.tunnel.chain import MIB, Chain, Talker

# Slow links with long delays have the same windows as quick ones, and far fewer packets to simulate.
FAR = "delay 100ms rate 8mbit"
ENDLESS = bytes(64 * MIB)


def started(links, **options):
    chain = Chain(links, **{"step": 0.008} | options)
    chain.wait(2)
    return chain


def download(chain, size=None):
    """The connection stays open."""
    chain.serve, count = lambda each: Talker(each, memoryview(ENDLESS)[:size]), len(chain.served)
    client = chain.connect(b"get")
    chain.run(lambda: len(chain.served) > count)
    return client


def seconds_to_fetch(chain, size):
    start, client = chain.now, download(chain, size)
    chain.run(lambda: len(client.received) == size)
    return chain.now - start


def rate_of(chain, reader, seconds):
    before = len(reader.received)
    chain.wait(seconds)
    return 8 * (len(reader.received) - before) / seconds


@pytest.mark.parametrize("direction", ["up", "down"])
def test_bulk_fills_lossy_links_and_a_keystroke_does_not_wait_behind_it(direction):
    chain = started(["loss 10% delay 25ms rate 3mbit"] * 2, step=0.004)
    chain.round_trip(typist := chain.connect())
    chain.serve = lambda each: Talker(each, ENDLESS if direction == "down" else b"")
    client = chain.connect(ENDLESS if direction == "up" else b"")
    chain.wait(1.5)
    reader = chain.served[1] if direction == "up" else client
    before, start = len(reader.received), chain.now
    assert max(chain.round_trip(typist) for _ in range(8)) < 0.1 + 0.15
    assert 8 * (len(reader.received) - before) / (chain.now - start) > 0.6 * 2.7e6


def test_connections_that_have_fetched_and_stay_open_do_not_slow_the_next(soak):
    chain = started([FAR], memory=MIN_MEMORY)
    times = [seconds_to_fetch(chain, 600_000) for _ in range(100 if soak else 8)]
    assert times[-1] < times[1] / 0.9
    chain.wait(3)
    assert chain.entry.budget.receive_room == chain.entry.budget.receive_pool


def test_connections_that_are_never_read_do_not_slow_another():
    chain = started([FAR], memory=MIN_MEMORY)
    seconds_to_fetch(chain, 600_000)
    alone = seconds_to_fetch(chain, 600_000)
    chain.serve = lambda each: Talker(each, ENDLESS)
    for _ in range(40):
        chain.connect(b"get", reads=False)
    chain.wait(3)
    assert seconds_to_fetch(chain, 600_000) < alone / 0.9


@pytest.mark.long
def test_connections_that_stall_after_reading_fast_slow_no_other_until_the_log_says_so():
    chain, times = started(["delay 50ms rate 8mbit"], memory=MIN_MEMORY, step=0.02), []
    while not chain.notices["entry"]:
        start, client = chain.now, download(chain)
        chain.run(lambda: len(client.received) > 300_000)  # noqa: B023
        times.append(chain.now - start)
        client.reads = False
        chain.wait(0.5)
    assert "raise --memory" in chain.notices["entry"][0]
    assert len(times) > 10
    assert times[-1] < 1.5 * times[1]


def test_a_page_beside_a_download_takes_little_longer():
    chain = started([FAR])
    seconds_to_fetch(chain, 500_000)
    alone = seconds_to_fetch(chain, 150_000)
    download(chain)
    chain.wait(2)
    assert seconds_to_fetch(chain, 150_000) < 2.5 * alone


def test_little_is_queued_inside_a_connection():
    chain = started(["delay 6ms rate 10mbit"], serve=Talker, step=0.004)
    client = chain.connect(ENDLESS)
    chain.wait(1.5)
    written, start = client.connection.outgoing.written, chain.now
    chain.run(lambda: len(chain.served[0].received) >= written)
    assert chain.now - start < 0.1


@pytest.mark.parametrize("down", [0.0, 2.0])
@pytest.mark.parametrize("relay", ["relay1", "relay2"])
def test_a_download_goes_on_soon_after_a_relay_restarts(relay, down):
    chain = started(["delay 10ms rate 2mbit"] * 3)
    client = download(chain)
    chain.wait(0.8)
    chain.kill(relay)
    chain.wait(down)
    chain.start(relay)
    chain.wait(0.1)
    goal = len(client.received) + 30_000
    chain.run(lambda: len(client.received) > goal, limit=1.5)


def test_the_exits_rate_caps_every_link_towards_the_entry():
    chain = started(["delay 5ms rate 20mbit"] * 2, exit_rate=2e6)
    client = download(chain)
    chain.wait(0.5)
    assert 0.8 * 2e6 < rate_of(chain, client, 1.5) < 2e6
    chain.serve = Talker
    chain.connect(ENDLESS)
    chain.wait(0.5)
    assert rate_of(chain, chain.served[-1], 0.2) > 10e6


def test_a_keystroke_takes_two_records_and_one_note():
    chain = started(["delay 10ms"])
    chain.round_trip(typist := chain.connect())
    chain.wait(1)
    sessions = chain.entry.session, *(each._session for each in chain.exit.table.tunnels.values())

    def records():
        return sum(
            each._next_casual + sum(track.next for track in each._resenders.values()) for each in sessions
        )

    before = records()
    for _ in range(10):
        chain.round_trip(typist, 36)
        chain.wait(2)
    assert records() - before == 30


def test_on_a_slow_link_no_record_is_sent_twice():
    chain = started(["rate 9600bit delay 10ms"], step=0.02)
    typist = chain.connect()
    for size in (40, 1500, 1200, 60):
        chain.round_trip(typist, size)
    assert not any(chain.drops(end)["duplicate_record"] for end in ("entry", "exit"))
