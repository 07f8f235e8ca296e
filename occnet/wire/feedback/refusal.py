"""The answer of a node that will not take a transfer."""

from occnet.errors import MalformedError
from occnet.wire.feedback.reports import HopState
from occnet.wire.header import NONCE


def pack_refusal(nonce: bytes, reason: HopState) -> bytes:
    """What follows the prefix."""
    return nonce + bytes([reason])


def parse_refusal(datagram: bytes) -> HopState:
    if (
        len(datagram) != NONCE.stop + 1
        or datagram[-1] > max(HopState)
        or not HopState(datagram[-1]).is_refusal
    ):
        raise MalformedError("the refusal gives no known reason")
    return HopState(datagram[-1])
