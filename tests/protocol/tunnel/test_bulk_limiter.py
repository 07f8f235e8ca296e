"""How bulk gives way to an interactive connection."""

import pytest

from occnet.protocol.tunnel.bulk_limiter import BulkLimiter


class Upload:
    """Sends what the limiter allows of a megabyte a second, over a chain whose least round trip is 0.1 s."""

    def __init__(self):
        self.limiter, self.now = BulkLimiter(), 0.0
        self.limiter.note_round_trip(0.1, False, self.now)

    def sent_in(self, seconds, round_trip=None, is_hurried=True):
        total = 0
        for step in range(round(100 * seconds)):
            self.now += 0.01
            size = int(min(10_000, self.limiter.allowance(self.now)))
            self.limiter.note_sent(size, self.now)
            total += size
            if round_trip and step % 25 == 0:
                self.limiter.note_round_trip(round_trip, is_hurried, self.now)
        return total


def test_bulk_gives_way_to_keystrokes_only_while_they_suffer():
    upload = Upload()
    assert upload.sent_in(2, 0.1) == upload.sent_in(2, 0.3, is_hurried=False) == 2_000_000
    assert 140_000 < min(upload.sent_in(1, 0.3) for _ in range(5)) < 200_000
    upload.sent_in(11, 0.1)
    assert upload.sent_in(1, 0.1) == 1_000_000


def test_at_the_first_keystroke_bulk_pauses_for_as_long_as_its_queues_take_to_drain():
    upload = Upload()
    upload.sent_in(4)
    upload.limiter.let_drain(0.1 + 0.4, upload.now)
    assert upload.sent_in(0.39) == 0
    assert upload.sent_in(1) == pytest.approx(1_000_000, rel=0.05)


def test_bulk_that_comes_in_bursts_gives_way_too():
    upload = Upload()
    for _ in range(3):
        upload.now += 1.0
        upload.sent_in(0.3)
    assert upload.sent_in(1, 0.3) < 200_000


def test_bulk_that_is_long_over_does_not_hold_back_the_next():
    upload = Upload()
    upload.sent_in(2)
    upload.now += 10
    upload.limiter.note_round_trip(0.3, True, upload.now)
    assert upload.sent_in(1) == 1_000_000


def test_bulk_that_has_just_begun_is_not_held_to_its_first_few_packets():
    """As with iperf3, whose control connection speaks just before the others begin."""
    upload = Upload()
    upload.sent_in(0.05)
    upload.limiter.note_round_trip(0.3, True, upload.now)
    assert upload.sent_in(1) == 1_000_000
