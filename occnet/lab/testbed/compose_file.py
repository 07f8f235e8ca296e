"""Writes the compose file of a line or another topology. It needs nothing but the standard library."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from occnet.errors import UsageError
from occnet.lab.testbed.topology import SENDER, Impairment, Topology
from occnet.netem.spec import parse_netem

IMAGE = "occnet:local"
PORT = 9000

DEFAULT_LINKS = ("loss 20%",) * 4

_NOT_TEXT_IN_YAML = ("y", "n", "yes", "no", "on", "off", "true", "false", "null")
_HEADING = """\
# {shape} of {count} links, each a private network. Written by `python3 -m tools.compose_line`.
# docs/containers.md lists the variables that it reads.
"""


def parse_link(text: str) -> Impairment:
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
    return Impairment(
        " ".join(netem.split()), file if kind == "trace" else None, file if kind == "schedule" else None
    )


def line_of(links: Sequence[Impairment]) -> Topology:
    """Each link's netem spec applies both ways."""
    return Topology.line(links, [link.netem for link in links])


def compose_file(topology: Topology, build_context: str | None = ".") -> str:
    topology = topology.with_forwarders()
    document = {
        "services": {
            topology.names[node]: _service(topology, node, build_context) for node in topology.nodes
        },
        "networks": {f"link{link + 1}": {"internal": True} for link in range(len(topology.links))},
        "volumes": {name: {} for name in ("line", "keys", "relay-key", "received")},
    }
    shape = "A line" if topology.is_line else "A topology"
    return _HEADING.format(shape=shape, count=len(topology.links)) + "".join(_yaml(document))


def _service(topology: Topology, node: int, build_context: str | None) -> dict[str, Any]:
    role, first_receiver = topology.role(node), topology.receivers[0]
    environment = {"OCCNET_JSON": "${LINE_JSON:-}", "OCCNET_TIMEOUT": "${LINE_TIMEOUT:-30s}"}
    volumes: list[Any] = ["line:/line"]
    # No registry has the tag. One service builds it, since Docker refuses several builds of a tag at once.
    service: dict[str, Any] = {"image": IMAGE, "pull_policy": "never"}
    if build_context and node == first_receiver:
        service["build"] = {
            "context": _literal(build_context),
            "args": {"BASE": "${LINE_BASE:-python:3.12-slim}"},
        }
    service |= {
        "entrypoint": ["line-node", role],
        "user": "${LINE_USER:-10001:10001}",
        "cap_drop": ["ALL"],
        "networks": [f"link{link + 1}" for link in (*topology.entering(node), *topology.leaving(node))],
        "environment": environment,
        "volumes": volumes,
    }
    if role != "sender":
        entering = topology.entering(node)[0]
        environment["OCCNET_LISTEN"] = f"0.0.0.0:{PORT}"
        environment["OCCNET_NETEM_BACK"] = _spec(
            topology, f"LINK{entering + 1}_BACK", topology.links[entering].back
        )
        listening = ["CMD", "grep", "-q", f":{PORT:04X} ", "/proc/net/udp"]
        # One that replays a schedule listens only once the sender has set the start.
        check = ["CMD", "true"] if topology.link_number(node) in topology.schedules else listening
        service["healthcheck"] = {"test": check, "interval": "1s", "retries": 60}
    if role != "relay":
        for number, file in topology.schedules.items():
            volumes.append(_read_only(_literal(str(file)), f"/schedules/{number}"))
    if role != "receiver":
        _add_next_hops(topology, node, environment, volumes)
    if node != first_receiver:
        # The sender waits for everyone, and the others only for the keys, which the first receiver makes.
        awaited = topology.nodes[1:] if node == SENDER else [first_receiver]
        service["depends_on"] = {topology.names[each]: {"condition": "service_healthy"} for each in awaited}
    if role == "sender":
        environment["OCCNET_RATE"] = "${LINE_RATE-50mbit}"
        environment |= {name: f"${{{name}:-}}" for name in ("LINE_FILE", "LINE_SIZE", "LINE_SEND")}
        volumes += ["keys:/keys:ro", _read_only("${LINE_FILE:-/dev/null}", "/source")]
    elif role == "relay":
        environment |= {"OCCNET_NO_RECODE": "1"} if node in topology.forwarders else {}
        volumes.append("relay-key:/relay-key:ro")
    else:
        if len(topology.receivers) > 1:
            service["entrypoint"] += [topology.names[each] for each in (node, *topology.receivers)]
        volumes += ["keys:/keys", "relay-key:/relay-key", "${LINE_OUT:-received}:/out"]
    return service


def _add_next_hops(topology: Topology, node: int, environment: dict[str, str], volumes: list[Any]) -> None:
    to, *copies = (
        ",".join(f"{topology.names[topology.links[link].end]}:{PORT}" for link in paths)
        for paths in topology.destinations(node)
    )
    environment["OCCNET_TO"] = to
    if copies:
        environment["LINE_COPIES"] = " ".join(f"--copy-to={copy}" for copy in copies)
    leaving = topology.leaving(node)[0]
    shim = topology.links[leaving].forward
    environment["OCCNET_NETEM"] = _spec(topology, f"LINK{leaving + 1}", shim.netem)
    if file := shim.trace or shim.schedule:
        environment["OCCNET_TRACE" if shim.trace else "OCCNET_SCHEDULE"] = "/link"
        volumes.append(_read_only(_literal(str(file)), "/link"))
    if shim.schedule:
        environment["OCCNET_LINK"] = str(topology.link_number(node))


def _spec(topology: Topology, variable: str, spec: str) -> str:
    """Only on a line does each link have a shim to itself, which a variable can then set."""
    return f"${{{variable}-{_literal(spec)}}}" if topology.is_line else _literal(spec)


def _read_only(source: str, target: str) -> dict[str, Any]:
    return {"type": "bind", "source": source, "target": target, "read_only": True}


def _literal(text: str) -> str:
    return text.replace("$", "$$")


def _yaml(mapping: dict[str, Any], indent: str = "") -> list[str]:
    """Values are written as JSON, which is YAML, so any text stays text."""
    lines = []
    for name, value in mapping.items():
        key = json.dumps(name) if name.lower() in _NOT_TEXT_IN_YAML else name
        if isinstance(value, dict) and value:
            lines += [f"{indent}{key}:\n", *_yaml(value, indent + "  ")]
        elif key == "volumes":
            lines += [f"{indent}{key}:\n", *(f"{indent}  - {json.dumps(item)}\n" for item in value)]
        else:
            lines.append(f"{indent}{key}: {json.dumps(value)}\n")
    return lines
