import numpy as np
import pytest

from occnet.protocol.link.incoming import IncomingLink
from occnet.wire.feedback import NOTHING_HEARD, pack_reports, parse_reports


def after(batches):
    incoming = IncomingLink(1, 1, "peer", 0, now=0.0)
    for step, batch in enumerate(batches):
        incoming.admit(np.array(batch), 100, "peer", step / 100)
    return incoming.link_report(len(batches) / 100)


JUMPED = [[4 * step + 103, 4 * step, 4 * step + 1, 4 * step + 2] for step in range(20)]


def test_where_packets_jump_the_queue_a_report_names_one_that_has_not():
    report = after(JUMPED)
    (body,) = pack_reports(2, lambda: report, NOTHING_HEARD)
    assert parse_reports(2, bytes(16) + body)[0].straggler == pytest.approx((76, 0.19))


def test_a_rare_late_packet_is_not_named():
    assert after([range(1, 50), [0], range(50, 60)]).straggler is None


def test_none_is_named_once_the_order_is_back():
    assert after([*JUMPED, range(200, 400)]).straggler is None
