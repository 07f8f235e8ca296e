"""The receiver's word to the sender. Relays carry it in their feedback, and can neither read nor forge it."""

import struct
from enum import IntEnum
from typing import NamedTuple

from occnet.errors import MalformedError
from occnet.wire.end_to_end.piece import Ranges

MAX_RANGES = 16
_MAX_REASON_BYTES = 400

_FIXED = struct.Struct(">BIQQQB")
_RANGE = struct.Struct(">QQ")


class Verdict(IntEnum):
    """How a transfer stands, or has ended, at the receiver."""

    RECEIVING = 0
    DONE = 1  # verified and stored
    FAILED = 2
    TRY_AGAIN = 3  # bytes that the receiver offered to reuse were stale


class Receipt(NamedTuple):
    """All that the sender needs to know of the receiver, as of one moment."""

    verdict: Verdict = Verdict.RECEIVING
    settled: int = 0  # every block below this is stored
    work: int = 0  # grows whenever the receiver gets any further
    stored_bytes: int = 0
    reused_bytes: int = 0
    held: Ranges = ()  # stretches ahead that need not be sent
    reason: str = ""

    def pack(self) -> bytes:
        held = self.held[:MAX_RANGES]
        fixed = _FIXED.pack(
            self.verdict, self.settled, self.work, self.stored_bytes, self.reused_bytes, len(held)
        )
        return fixed + b"".join(_RANGE.pack(*stretch) for stretch in held) + pack_reason(self.reason)


def parse_receipt(body: bytes) -> Receipt:
    if len(body) < _FIXED.size:
        raise MalformedError("the receipt is cut short")
    verdict, settled, work, stored_bytes, reused_bytes, count = _FIXED.unpack_from(body)
    reason_at = _FIXED.size + count * _RANGE.size
    if verdict > max(Verdict) or reason_at > len(body):
        raise MalformedError("the receipt is impossible")
    held = tuple(_RANGE.iter_unpack(body[_FIXED.size : reason_at]))
    return Receipt(
        Verdict(verdict), settled, work, stored_bytes, reused_bytes, held, parse_reason(body[reason_at:])
    )


def pack_reason(reason: str) -> bytes:
    """A long reason loses its middle, which is part of a path: the cause stands at either end."""
    text = reason.encode("utf-8", "backslashreplace")
    half = (_MAX_REASON_BYTES - 3) // 2
    return text if len(text) <= _MAX_REASON_BYTES else text[:half] + b"..." + text[-half:]


def parse_reason(text: bytes) -> str:
    return text[:_MAX_REASON_BYTES].decode("utf-8", "replace")
