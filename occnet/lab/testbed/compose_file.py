"""Writes the compose file of a line. It needs nothing but the standard library."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from occnet.errors import UsageError
from occnet.limits import MAX_HOPS
from occnet.netem.spec import parse_netem

IMAGE = "occnet:local"
PORT = 9000

DEFAULT_LINKS = ("loss 20%",) * 4

_HEADING = """\
# A line of {count} links, each a private network. Written by `python3 -m tools.compose_line`.
# docs/containers.md lists the variables that it reads.
"""


class Link(NamedTuple):
    netem: str = ""
    trace: Path | None = None
    schedule: Path | None = None


def parse_link(text: str) -> Link:
    """A netem spec, `trace=FILE` with an optional spec after a comma, or `schedule=FILE`."""
    kind, _, rest = text.partition("=")
    name, _, netem = rest.partition(",") if kind == "trace" else (rest, "", "")
    if kind not in ("trace", "schedule"):
        name, netem = "", text
    elif not Path(name).is_file():
        raise UsageError(f"there is no {kind} file {name!r}")
    if netem.strip():
        parse_netem(netem)
    file = Path(name).resolve()
    return Link(
        " ".join(netem.split()), file if kind == "trace" else None, file if kind == "schedule" else None
    )


def node_names(links: int) -> list[str]:
    return ["sender", *(f"relay{number}" for number in range(1, links)), "receiver"]


def compose_file(links: Sequence[Link], build_context: str | None = ".") -> str:
    if not 1 <= len(links) <= MAX_HOPS:
        raise UsageError(f"a line has from 1 to {MAX_HOPS} links")
    names = node_names(len(links))
    document = {
        "services": {name: _service(names, index, links, build_context) for index, name in enumerate(names)},
        "networks": {f"link{number}": {"internal": True} for number in range(1, len(names))},
        "volumes": {name: {} for name in ("line", "keys", "relay-key", "received")},
    }
    return _HEADING.format(count=len(links)) + "".join(_yaml(document))


def _service(
    names: list[str], index: int, links: Sequence[Link], build_context: str | None
) -> dict[str, Any]:
    role = names[index].rstrip("0123456789")
    environment = {"OCCNET_JSON": "${LINE_JSON:-}", "OCCNET_TIMEOUT": "${LINE_TIMEOUT:-30s}"}
    volumes: list[Any] = ["line:/line"]
    service: dict[str, Any] = {"image": IMAGE}
    if build_context:
        service["build"] = {
            "context": _literal(build_context),
            "args": {"BASE": "${LINE_BASE:-python:3.12-slim}"},
        }
    service |= {
        "entrypoint": ["line-node", role],
        "user": "${LINE_USER:-10001:10001}",
        "cap_drop": ["ALL"],
        "networks": [f"link{number}" for number in (index, index + 1) if 1 <= number <= len(links)],
        "environment": environment,
        "volumes": volumes,
    }
    if role != "sender":
        environment["OCCNET_LISTEN"] = f"0.0.0.0:{PORT}"
        environment["OCCNET_NETEM_BACK"] = f"${{LINK{index}_BACK-{_literal(links[index - 1].netem)}}}"
        listening = ["CMD", "grep", "-q", f":{PORT:04X} ", "/proc/net/udp"]
        service["healthcheck"] = {"test": listening, "interval": "1s", "retries": 60}
    if role != "receiver":
        link = links[index]
        environment["OCCNET_TO"] = f"{names[index + 1]}:{PORT}"
        environment["OCCNET_NETEM"] = f"${{LINK{index + 1}-{_literal(link.netem)}}}"
        if file := link.trace or link.schedule:
            environment["OCCNET_TRACE" if link.trace else "OCCNET_SCHEDULE"] = "/link"
            volumes.append(_read_only(_literal(str(file)), "/link"))
        if link.schedule:
            environment["OCCNET_LINK"] = str(index + 1)
        # Relays wait only for the keys, which the receiver makes. The sender waits for everyone.
        awaited = names[1:] if role == "sender" else names[-1:]
        service["depends_on"] = {name: {"condition": "service_healthy"} for name in awaited}
    if role == "sender":
        environment["OCCNET_RATE"] = "${LINE_RATE-50mbit}"
        environment |= {name: f"${{{name}:-}}" for name in ("LINE_FILE", "LINE_SIZE", "LINE_SEND")}
        volumes += ["keys:/keys:ro", _read_only("${LINE_FILE:-/dev/null}", "/source")]
    elif role == "relay":
        volumes.append("relay-key:/relay-key:ro")
    else:
        volumes += ["keys:/keys", "relay-key:/relay-key", "${LINE_OUT:-received}:/out"]
    return service


def _read_only(source: str, target: str) -> dict[str, Any]:
    return {"type": "bind", "source": source, "target": target, "read_only": True}


def _literal(text: str) -> str:
    return text.replace("$", "$$")


def _yaml(mapping: dict[str, Any], indent: str = "") -> list[str]:
    """Keys are our own words. Values are written as JSON, which is YAML, so any text stays text."""
    lines = []
    for key, value in mapping.items():
        if isinstance(value, dict) and value:
            lines += [f"{indent}{key}:\n", *_yaml(value, indent + "  ")]
        elif key == "volumes":
            lines += [f"{indent}{key}:\n", *(f"{indent}  - {json.dumps(item)}\n" for item in value)]
        else:
            lines.append(f"{indent}{key}: {json.dumps(value)}\n")
    return lines
