from occnet.protocol.path_mtu.black_holes import BlackHoleDetector
from occnet.wire.feedback import LinkReport


def doubts(*rounds):
    """Each round is what was sent, as counts and sizes, and how many packets of it arrived."""
    detector, frontier, received, found = BlackHoleDetector(100), 99, 0, []
    for sent, arrived in rounds:
        for count, size in sent:
            detector.note_sent(count, size)
            frontier += count
        received += arrived
        found.append(detector.hear(LinkReport(7, 0, frontier, frontier, received, 0, 0.0, 0.0, 0.0)))
    return found


def test_heavy_loss_raises_no_doubt_while_any_large_packet_comes():
    assert doubts(*[([(20, 1472), (2, 200)], 3)] * 5) == [None] * 5


def test_losses_add_up_over_reports():
    assert doubts(*[([(1, 1472), (1, 200)], 1)] * 4) == [None, None, None, 1472]


def test_a_long_good_past_hides_nothing():
    assert doubts(([(9000, 1472)], 9000), ([(10, 1472), (1, 200)], 1)) == [None, 1472]


def test_smaller_packets_that_pass_do_not_vouch_for_the_largest():
    assert doubts(([(50, 1300), (5, 1472)], 50)) == [1472]


def test_small_packets_are_never_doubted():
    assert doubts(([(50, 500)], 1)) == [None]
