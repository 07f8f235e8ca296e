"""An error is planted in one transfer's work, while another transfer shares the nodes."""

import pytest

from occnet.events import Failed, Notice
from occnet.protocol.link.builder import PacketBuilder
from occnet.protocol.link.scheduler import Scheduler
from occnet.protocol.receiver.transfer import ReceiverTransfer
from occnet.protocol.relay.feedback import FeedbackRelayTransfer
from occnet.protocol.relay.node import Relay
from occnet.protocol.relay.one_way import OneWayRelayTransfer
from occnet.protocol.supervisor import Supervisor
from tests.virtual import VirtualLine, noise

RELAY, RECEIVER = 1, 2
FEEDBACK = {"rate": 5e6}
ONE_WAY = {"rate": 5e6, "one_way": True, "loss": 0.1, "parity": 0.2}


@pytest.fixture
def line():
    line = VirtualLine(["loss 5%"] * 2, timeout=5)
    line.nodes[RELAY:] = map(Supervisor, line.nodes[RELAY:])
    return line


@pytest.fixture
def plant(monkeypatch):
    """Makes a method raise for the arguments that `when` picks. Returns a list that grows with each error."""

    def plant(owner, name, when):
        sound, raised = getattr(owner, name), []

        def faulty(*arguments):
            if when(*arguments):
                raised.append(name)
                raise TypeError("planted")
            return sound(*arguments)

        monkeypatch.setattr(owner, name, faulty)
        return raised

    return plant


def send_two(line, mode):
    return line.send(noise(300_000), **mode), line.send(noise(300_000, 1), **mode)


@pytest.mark.parametrize(
    ("owner", "name", "mode"),
    [
        (FeedbackRelayTransfer, "absorb", FEEDBACK),
        (FeedbackRelayTransfer, "report", FEEDBACK),
        (OneWayRelayTransfer, "absorb", ONE_WAY),
        (ReceiverTransfer, "absorb", FEEDBACK),
        (ReceiverTransfer, "absorb", ONE_WAY),
    ],
)
def test_a_transfer_that_keeps_raising_fails_alone(line, plant, owner, name, mode):
    bad, good = send_two(line, mode)
    raised = plant(owner, name, lambda transfer, *_: transfer.id == bad.sender.spec.transfer)
    line.run()
    assert good.received == good.data
    assert bad.received is None
    assert 1 <= len(raised) <= 4
    node = RECEIVER if owner is ReceiverTransfer else RELAY
    assert any("TypeError('planted')" in notice.message for notice in line.of_kind(node, Notice))
    assert line.nodes[node].statistics().drops["internal_error"]
    assert line.receiver.memory.used == 0


def test_an_error_in_making_packets_is_that_transfers_too(line, plant):
    bad, good = send_two(line, FEEDBACK)
    plant(PacketBuilder, "make", lambda _, to, *__: (to.transfer, to.hop) == (bad.sender.spec.transfer, 2))
    line.run()
    assert (bad.received, good.received) == (None, good.data)


def test_the_sender_hears_of_the_receivers_error(line, plant):
    transfer = line.send(noise(300_000), **FEEDBACK)
    plant(ReceiverTransfer, "absorb", lambda *_: line.now > 0.2)
    line.run(limit=3)
    assert "the receiver reports: internal error at " in str(transfer.sender.outcome)
    assert "planted" in line.of_kind(RECEIVER, Failed)[0].reason


@pytest.mark.parametrize(
    ("owner", "name"),
    [(FeedbackRelayTransfer, "absorb"), (FeedbackRelayTransfer, "take_report"), (Relay, "deadline")],
)
def test_a_passing_error_at_a_relay_costs_no_transfer(line, plant, owner, name):
    transfers = send_two(line, FEEDBACK)
    raised = plant(owner, name, lambda *_: line.now > 0.3 and not raised)
    line.run()
    assert raised
    assert [each.received for each in transfers] == [each.data for each in transfers]


def test_a_transfer_that_cannot_even_be_given_up_leaves_the_table(line, plant):
    bad, good = send_two(line, FEEDBACK)
    for name in ("absorb", "give_up"):
        plant(ReceiverTransfer, name, lambda transfer, *_: transfer.id == bad.sender.spec.transfer)
    line.run()
    assert good.received == good.data


def test_an_error_that_no_transfer_explains_ends_the_node(line, plant):
    plant(Scheduler, "transmit", lambda *_: True)
    with pytest.raises(TypeError, match="planted"):
        any(line.nodes[RELAY].transmit(step) for step in range(10_000))
