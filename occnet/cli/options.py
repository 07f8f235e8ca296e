"""The options that the daemons share. Each option's name in the parsed arguments is its settings field."""

import argparse
import re
from dataclasses import fields
from pathlib import Path
from typing import Any, TypeVar

from occnet.cli.parsing import checked, whole_number
from occnet.daemon.settings import NodeSettings, rate_settings
from occnet.errors import UsageError
from occnet.limits import DEFAULT_MEMORY, DEFAULT_TIMEOUT
from occnet.units import format_size, parse_loss, parse_rate, parse_rates, parse_share, parse_size, parse_time

_Settings = TypeVar("_Settings", bound=NodeSettings)

Group = argparse._ActionsContainer


def _parse_netem(text: str) -> object:
    from occnet.netem.spec import parse_netem  # here, so that a daemon without a shim starts sooner

    return parse_netem(text)


def _parse_unix_time(text: str) -> float:
    # `date` writes a decimal comma in many locales.
    if not re.fullmatch(r"[0-9]{1,10}([.,][0-9]+)?", text.strip()):
        raise UsageError(f"{text!r} is not a Unix time in seconds, such as `date +%s.%N` prints")
    return float(text.replace(",", "."))


def parse_path(text: str) -> Path:
    # Path("") is the current folder, and an empty word is usually a shell variable that was never set.
    if not text:
        raise UsageError("a path cannot be empty")
    return Path(text)


# What `add_argument` needs for each kind of value. Shell completion goes by the metavar.
ADDRESS: dict[str, Any] = {"metavar": "HOST:PORT"}
COUNT: dict[str, Any] = {"metavar": "N", "type": whole_number}
FILE: dict[str, Any] = {"metavar": "FILE", "type": checked(parse_path)}
LOSS: dict[str, Any] = {"metavar": "P%", "type": checked(parse_loss)}
NETEM: dict[str, Any] = {"metavar": "SPEC", "type": checked(_parse_netem)}
RATE: dict[str, Any] = {"metavar": "RATE", "type": checked(parse_rate)}
RATES: dict[str, Any] = {"metavar": "RATE", "type": checked(parse_rates)}
SHARE: dict[str, Any] = {"metavar": "P%", "type": checked(parse_share)}
SIZE: dict[str, Any] = {"metavar": "SIZE", "type": checked(parse_size)}
SWITCH: dict[str, Any] = {"action": "store_true"}
TIME: dict[str, Any] = {"metavar": "TIME", "type": checked(parse_time)}

ENVIRONMENT_NOTE = """

Every option can also come from the environment: --key is OCCNET_KEY, and
--no-offload is OCCNET_NO_OFFLOAD=1. A flag wins over its variable."""


def add_listen(group: Group) -> None:
    group.add_argument("--listen", **ADDRESS, help="where to receive; port 0 picks a free port")


def add_to(group: Group, what: str) -> None:
    group.add_argument("--to", **ADDRESS, help=what)
    group.add_argument("--backup-to", **ADDRESS, help="a path that is used only while none of --to works")


def add_next_hops(group: Group) -> None:
    add_to(group, "the next relay, or the receiver; A,B shares the work between paths")
    group.add_argument(
        "--copy-to", **ADDRESS, action="append", help="a further destination, which gets everything"
    )


def next_hop_settings(arguments: argparse.Namespace) -> dict[str, Any]:
    return {"copy_to": tuple(arguments.copy_to or ()), **rate_settings(arguments.rate or ())}


def add_memory(group: Group, what: str = "blocks") -> None:
    group.add_argument(
        "--memory",
        **SIZE,
        default=DEFAULT_MEMORY,
        help=f"the most to hold in {what} (default: {format_size(DEFAULT_MEMORY).replace(' ', '')})",
    )


def add_state_dir(group: Group, what: str) -> None:
    group.add_argument(
        "--state-dir",
        metavar="DIR",
        type=FILE["type"],
        help=f"where to remember {what} (default: $XDG_STATE_HOME/occnet)",
    )


def add_node_options(
    parser: argparse.ArgumentParser, on_timeout: str = "give a transfer up after this long without progress"
) -> None:
    group = parser.add_argument_group("security and operation")
    group.add_argument("--key", **FILE, help="a key from `occnet keygen`")
    group.add_argument("--insecure", **SWITCH, help="allow listening beyond loopback without a key")
    group.add_argument(
        "--timeout",
        **TIME,
        default=DEFAULT_TIMEOUT,
        help=f"{on_timeout} (default: {DEFAULT_TIMEOUT:g}s)",
    )
    group.add_argument("--json", **SWITCH, help="print events as JSON, one to a line")
    group.add_argument("--metrics", **ADDRESS, help="serve Prometheus metrics here")
    group.add_argument(
        "--no-offload", dest="offload", action="store_false", help="do without UDP GSO and GRO"
    )


def add_shim_options(parser: argparse.ArgumentParser, *, downstream: bool, upstream: bool) -> Group:
    group = parser.add_argument_group("experiments")
    if downstream:
        group.add_argument("--netem", **NETEM, help="impair what goes downstream, in tc-netem's words")
    if upstream:
        group.add_argument("--netem-back", **NETEM, help="impair what goes upstream, in tc-netem's words")
    if downstream:
        group.add_argument("--trace", **FILE, help="limit the next link to a Mahimahi capacity trace")
        group.add_argument("--schedule", **FILE, help="replay a schedule on the next link")
        group.add_argument("--link", **COUNT, help="which link of the schedule or record this is")
        group.add_argument("--record", **FILE, help="write the next link's schedule here")
    return group


def add_schedule_start(group: Group) -> None:
    group.add_argument(
        "--schedule-start",
        metavar="UNIXTIME",
        type=checked(_parse_unix_time),
        help="when the schedule's earliest row is sent, the same on all nodes",
    )


def add_record_arrivals(group: Group) -> None:
    group.add_argument("--record-arrivals", **FILE, help="write here when each data packet really arrived")


def build_settings(kind: type[_Settings], arguments: argparse.Namespace, **derived: object) -> _Settings:
    known: dict[str, Any] = {**vars(arguments), **derived}
    values = {field.name: known[field.name] for field in fields(kind) if field.name in known}
    for name in ("listen", "to"):
        if values.get(name, "") is None:
            raise UsageError(f"--{name} HOST:PORT is required")
    return kind(**values)
