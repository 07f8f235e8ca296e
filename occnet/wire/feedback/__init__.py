"""Datagrams that travel upstream: feedback and refusals.

Feedback is a snapshot, never a change, so any one datagram that gets through replaces all earlier ones.
`reports` defines what it says, and `version1` and `version2` how that is written. `pack_reports` and
`parse_reports` choose between the two.
"""

from collections.abc import Callable, Iterator

from occnet.wire.feedback import version2
from occnet.wire.feedback.refusal import pack_refusal, parse_refusal
from occnet.wire.feedback.reports import (
    ALL_BLOCKS,
    EMPTY,
    FULL,
    NOTHING_HEARD,
    HopQueue,
    HopReport,
    HopState,
    LinkId,
    LinkReport,
    MeshLink,
    MeshReport,
    Outlook,
    PivotSet,
    Straggler,
    TransferReport,
)
from occnet.wire.feedback.version1 import pack_feedback, parse_feedback, split_report
from occnet.wire.versions import FIRST_VERSION

__all__ = [
    "ALL_BLOCKS",
    "EMPTY",
    "FULL",
    "NOTHING_HEARD",
    "HopQueue",
    "HopReport",
    "HopState",
    "LinkId",
    "LinkReport",
    "MeshLink",
    "MeshReport",
    "Outlook",
    "PivotSet",
    "Straggler",
    "TransferReport",
    "pack_feedback",
    "pack_refusal",
    "pack_reports",
    "parse_feedback",
    "parse_refusal",
    "parse_reports",
    "split_report",
]


def pack_reports(
    version: int, link_report: Callable[[], LinkReport], report: TransferReport, tight: bool = False
) -> Iterator[bytes]:
    """What follows the prefix, for each datagram that the report needs. Each has its own link report."""
    if version == FIRST_VERSION:
        return (pack_feedback(link_report(), part) for part in split_report(report))
    return version2.pack_parts(link_report, report, tight)


def parse_reports(version: int, datagram: bytes) -> tuple[LinkReport, TransferReport]:
    """Takes the datagram without its tag."""
    return parse_feedback(datagram) if version == FIRST_VERSION else version2.parse_feedback(datagram)
