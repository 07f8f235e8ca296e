"""The wire's versions, and how a node finds out that its neighbour knows only the first.

A version 1 node drops version 2 without a word. So a newer node also sends it a *version check*: a version 1
probe or end under a transfer id with a fixed upper half. Newer nodes know that id and do not answer it. An
older one takes it for a transfer, and so answers the probe, or logs the end's reason.
"""

FIRST_VERSION = 1
LATEST_VERSION = 2
VERSIONS = (FIRST_VERSION, LATEST_VERSION)

_CHECK_MARK = int.from_bytes(b"wire")


def check_id_for(transfer: int) -> int:
    return _CHECK_MARK << 32 | transfer & 0xFFFF_FFFF


def is_check_id(transfer: int) -> bool:
    return transfer >> 32 == _CHECK_MARK
