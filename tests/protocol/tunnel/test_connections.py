"""TCP tunnels with feedback, in virtual time."""

import gc

import numpy as np
import pytest

from occnet.limits import BASE_WINDOW, MIN_MEMORY
from occnet.protocol.tunnel.keepalive import longest_silence
from tests.protocol.tunnel.chain import MIB, Chain, Talker, noise

LOSSY = "loss 10% delay 5ms rate 20mbit"
FAR = "loss 10% delay 25ms rate 10mbit"


def finish(chain, *talkers):
    chain.run(lambda: all(talker.outcome for talker in talkers))


def established(chain):
    talker = chain.connect()
    chain.round_trip(talker)
    return talker


@pytest.mark.parametrize("keyed", [True, False], ids=["keyed", "plain"])
def test_bytes_cross_both_ways_and_each_direction_ends_by_itself(keyed):
    request, reply = noise(50_000, 1), noise(50_000, 2)
    spec = "loss 15% delay 5ms 3ms reorder 10% duplicate 3% corrupt 2%"
    chain = Chain([spec] * 3, serve=Talker, **({} if keyed else {"key": None}))
    client = chain.connect(request, ends=True)
    chain.run(lambda: chain.served and chain.served[0].outcome)
    server = chain.served[0]
    assert (server.outcome, server.received) == ("ended", request)
    assert client.outcome is None

    server.write(reply)
    server.ends = True
    finish(chain, client)
    assert (client.outcome, client.received) == ("ended", reply)
    chain.wait(1)
    for end in (chain.entry, chain.exit):
        counts = end.statistics()
        assert (counts.connections_done, counts.connections_failed, counts.connections_open) == (1, 0, 0)


def test_a_loss_costs_no_round_trip(soak):
    chain = Chain([FAR] * 4)
    talker = established(chain)
    times = [chain.round_trip(talker) for _ in range(1000 if soak else 12)]
    assert np.percentile(times, 99) < 1.25 * 0.2


def test_quick_exchanges_do_not_run_into_the_links_window():
    chain = Chain(["loss 10% rate 50mbit"] * 4, seed=3)
    talker = established(chain)
    times = sorted(chain.round_trip(talker) for _ in range(100))
    assert times[-2] < times[50] + 0.02


@pytest.mark.parametrize("delay", [0.025, 0.2])
def test_both_ends_have_timed_the_chain_before_any_bulk_can_lengthen_it(delay):
    chain = Chain([f"delay {delay * 1000:g}ms"] * 4)
    chain.wait(8)
    (tunnel,) = chain.exit.table.tunnels.values()
    assert [end.payload.rtt for end in (chain.entry, tunnel)] == pytest.approx([8 * delay] * 2, abs=0.02)


@pytest.mark.parametrize("direction", ["up", "down"])
@pytest.mark.usefixtures("only_in_soak")
def test_bulk_fills_the_links(direction, soak):
    """The short run leaves out its start, which would weigh too much."""
    data, links = noise((8 if soak else 2) * MIB), ["loss 10% rate 5mbit"] * 4
    up, down = (data, b"") if direction == "up" else (b"", data)
    chain = Chain(links, serve=lambda connection: Talker(connection, down, ends=True))
    client = chain.connect(up, ends=True)
    skipped = 0 if soak else 300_000
    chain.run(lambda: sum(len(each.received) for each in (client, *chain.served)) >= skipped)
    start = chain.now
    chain.run(lambda: client.outcome and chain.served[0].outcome)
    assert (chain.served[0].received, client.received) == (up, down)
    assert 8 * (len(data) - skipped) / (chain.now - start) > 0.85 * 4.5e6


@pytest.mark.usefixtures("only_in_soak")
def test_a_relay_before_a_slow_link_holds_the_entry_back():
    chain = Chain(["rate 20mbit", "rate 2mbit"], serve=Talker)
    chain.connect(bytes(8 * MIB))
    chain.wait(2)
    assert len(chain.served[0].received) > 300_000
    assert chain.nodes["relay1"].statistics().buffer_bytes < 500_000
    assert not chain.drops("relay1")


def test_a_stalled_connection_stops_no_other_and_holds_little():
    chain = Chain([LOSSY], serve=lambda connection: Talker(connection, reads=False))
    stalled = chain.connect(data := noise(300_000), ends=True)
    chain.wait(1)
    assert stalled.connection.outgoing.written == BASE_WINDOW

    chain.serve = lambda connection: Talker(connection, echoes=True)
    finish(chain, other := chain.connect(data, ends=True))
    assert other.received == data

    chain.served[0].reads = True
    finish(chain, chain.served[0])
    assert chain.served[0].received == data


def test_connections_are_handed_on_in_order_and_a_missing_one_holds_up_the_rest_briefly():
    chain = Chain(["delay 10ms 8ms"] * 2, serve=Talker)
    chain.wait(1)
    for number in range(40):
        chain.connect(bytes([number]) * (20_000 if number % 7 == 0 else 1))
        chain.wait(0.002)
    chain.run(lambda: len(chain.served) == 40 and all(each.received for each in chain.served))
    assert [each.received[0] for each in chain.served] == list(range(40))

    chain.entry.payload._next += 1  # as if one had been opened, and its record were still on its way
    chain.connect(b"x")
    chain.run(lambda: len(chain.served) == 41, limit=0.5)


def test_many_connections_leave_nothing_behind():
    chain = Chain([LOSSY])
    spare = chain.entry.budget.receive_room
    talkers = [chain.connect(noise(300, seed), ends=True) for seed in range(500)]
    talkers.append(chain.connect(noise(200_000), ends=True))
    finish(chain, *talkers)
    assert all(talker.received == noise(300, seed) for seed, talker in enumerate(talkers[:-1]))
    chain.wait(15)
    for end in (chain.entry, chain.exit):
        assert (end.budget.connections, end.budget.receive_room, end.statistics().buffer_bytes) == (
            0,
            spare,
            0,
        )


def test_connections_in_turn_take_no_memory(soak):
    chain = Chain([""])

    def objects_after(count):
        for _ in range(count // 100):
            finish(chain, *(chain.connect(b"x", ends=True) for _ in range(100)))
        chain.wait(15)
        chain.served.clear()
        gc.collect()
        return len(gc.get_objects())

    early, count = objects_after(5000 if soak else 200), 45_000 if soak else 600
    assert objects_after(count) - early < count / 10


def test_the_exit_resets_connections_beyond_its_limit():
    chain = Chain([""])
    chain.memory = MIN_MEMORY
    chain.start("exit")
    most = chain.exit.budget.most_connections
    talkers = [chain.connect(b"x") for _ in range(most + 2)]
    chain.wait(1)
    assert [talker.outcome for talker in talkers] == [None] * most + ["reset"] * 2
    assert "the exit has reached its limit" in chain.notices["entry"][0]


def test_a_reset_comes_after_the_bytes_before_it_and_is_no_end_of_file():
    chain = Chain([LOSSY] * 2, serve=Talker)
    client = chain.connect(data := noise(30_000))
    client.step()
    client.connection.abort()
    chain.run(lambda: chain.served and chain.served[0].outcome)
    assert (chain.served[0].outcome, chain.served[0].received) == ("reset", data)


@pytest.mark.parametrize(("relay", "direction"), [("relay1", "up"), ("relay2", "down")])
def test_a_connection_outlives_a_relay_that_restarts_with_full_queues(relay, direction):
    data = noise(250_000)
    up, down = (data, b"") if direction == "up" else (b"", data)
    chain = Chain(["loss 5% delay 5ms rate 5mbit"] * 3, serve=lambda each: Talker(each, down, ends=True))
    client = chain.connect(up, ends=True)
    chain.run(lambda: chain.served and len(client.received) + len(chain.served[0].received) > 100_000)
    chain.kill(relay)
    chain.wait(0.5)
    chain.start(relay)
    chain.run(lambda: client.outcome and chain.served[0].outcome, limit=10)
    assert (chain.served[0].received, client.received) == (up, down)


def test_the_exit_can_speak_first_after_a_relay_has_restarted_in_a_quiet_tunnel():
    chain = Chain([""] * 3)
    client = established(chain)
    chain.wait(20)
    chain.start("relay2")
    chain.served[0].write(b"news")
    chain.run(lambda: client.received.endswith(b"news"), limit=8)


def test_a_connection_outlives_an_outage_and_a_new_address():
    chain = Chain([LOSSY] * 2, timeout=30)
    client = established(chain)
    chain.links[0].cut()
    client.write(data := noise(100_000))
    chain.wait(25)
    chain.links[0].cut(False)
    chain.links[0].rebind()
    chain.run(lambda: client.received.endswith(data), limit=4)
    assert chain.notices["entry"] == [
        "the tunnel is not working: no answer from the next hop",
        "the tunnel is working",
    ]


@pytest.mark.parametrize("is_busy", [True, False], ids=["busy", "idle"])
def test_a_longer_outage_resets_both_ends_and_the_next_connection_works(is_busy):
    chain = Chain([LOSSY] * 2, timeout=5)
    client = established(chain)
    chain.links[1].cut()
    client.write(b"x" * is_busy)
    chain.wait(longest_silence(5) + 0.1)
    assert (client.outcome, chain.served[0].outcome) == ("reset", "reset")
    assert "no answer from the node after relay 1" in chain.notices["entry"][-1]
    chain.links[1].cut(False)
    established(chain)


@pytest.mark.parametrize("quiet", [0, 3, 4.3, 6])
def test_a_connection_outlives_an_outage_just_short_of_the_timeout(quiet):
    chain = Chain(["delay 5ms"] * 2, timeout=10)
    client = established(chain)
    chain.wait(quiet)
    chain.links[1].cut()
    client.write(b"x" * (not quiet))
    chain.wait(9.9)
    chain.links[1].cut(False)
    chain.wait(8)
    assert (client.outcome, chain.served[0].outcome) == (None, None)


def test_each_outage_is_reported():
    chain = Chain(["delay 5ms"])
    client = established(chain)
    for is_down in (True, False) * 2:
        chain.links[0].cut(is_down)
        client.write(b"x")
        chain.wait(6)
    both = ["the tunnel is not working: no answer from the next hop", "the tunnel is working"]
    assert chain.notices["entry"] == both * 2


@pytest.mark.parametrize("closes", ["before", "after"])
def test_a_closed_connection_whose_bytes_went_with_the_session_is_reported(closes):
    chain = Chain([""], timeout=2, serve=lambda each: Talker(each, b"all I have to say", ends=True))
    client = chain.connect()
    finish(chain, client)
    chain.links[0].cut()
    client.connection.write(b"lost")
    client.connection.finish()
    chain.wait(0.1 if closes == "before" else 5)
    client.connection.close()
    chain.wait(5)
    assert "nothing has come" in chain.entry.payload.undelivered


def test_an_idle_connection_outlasts_a_short_timeout():
    chain = Chain([LOSSY] * 2, timeout=2)
    client = established(chain)
    chain.wait(20)
    assert chain.round_trip(client) < 0.1


def test_an_idle_tunnel_sends_a_packet_every_few_seconds():
    chain = Chain([LOSSY] * 3)
    client = established(chain)
    chain.wait(5)
    pipes = [pipe for link in chain.links for pipe in (link.forward, link.back)]
    before = [pipe.packets for pipe in pipes]
    chain.wait(180)
    assert max(pipe.packets - count for pipe, count in zip(pipes, before, strict=True)) < 180 / 4
    assert chain.round_trip(client) < 0.1


def test_a_restarted_exit_resets_old_connections_and_serves_those_that_came_since():
    chain = Chain([LOSSY] * 2)
    old = established(chain)
    chain.start("exit")
    chain.wait(0.3)
    new = chain.connect(b"hello", ends=True)
    finish(chain, old, new)
    assert (old.outcome, new.outcome, new.received) == ("reset", "ended", b"hello")


def test_a_request_that_the_old_exit_may_have_passed_on_is_not_repeated():
    chain = Chain([LOSSY] * 2)
    established(chain)
    chain.links[1].back.is_down = True
    client = chain.connect(b"pay", ends=True)
    chain.run(lambda: len(chain.served) == 2)
    chain.wait(0.1)
    chain.start("exit")
    chain.links[1].back.is_down = False
    finish(chain, client)
    chain.wait(2)
    assert (client.outcome, len(chain.served)) == ("reset", 2)


@pytest.mark.parametrize("end", ["entry", "exit"])
def test_an_end_that_stops_tells_the_other(end):
    chain = Chain([LOSSY] * 2)
    client = established(chain)
    chain.nodes[end].stop("stopped", chain.now)
    chain.touch(end)
    chain.wait(0.5)
    assert (client.outcome, chain.served[0].outcome) == ("reset", "reset")


def test_records_shrink_to_the_narrowest_link_and_grow_again_in_both_directions():
    chain, sizes = Chain(["delay 5ms rate 20mbit"] * 2), []
    chain.nodes["relay1"].context.routes[0].max_payload = 1300
    client = established(chain)
    chain.links[1].forward.passes = chain.links[0].back.passes = lambda batch: (
        not sizes.append(batch.rows.shape[1])
    )
    client.write(data := noise(100_000))
    chain.run(lambda: client.received.endswith(data))
    assert max(sizes) == 1300

    chain.nodes["relay1"].context.routes[0].max_payload = 1472
    chain.round_trip(client)
    chain.wait(70)
    for pipe in (chain.links[1].forward, chain.links[0].back):
        chain.links[1].forward.passes = chain.links[0].back.passes = None
        pipe.passes = lambda batch: not sizes.append(batch.rows.shape[1])
        sizes.clear()
        chain.round_trip(client, 20_000)
        assert max(sizes) == 1472
