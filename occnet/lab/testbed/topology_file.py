"""Reads a topology from the TOML file that docs/topologies.md describes.

Every node is declared before a link may name it, so that a slip in a name is an error and not a new node.
"""

import difflib
import re
import tomllib
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from occnet.errors import UsageError
from occnet.lab.testbed.topology import SENDER, Impairment, Link, Topology
from occnet.netem.spec import parse_netem
from occnet.netem.textfile import lines_of, read_file, shown
from occnet.units import quoted

FORMAT_VERSION = 1
MAX_LINKS = 128

_KEYS = ("version", "sender", "relays", "receivers", "links")
_LINK_KEYS = ("from", "to", "netem", "back", "trace", "schedule")
# Names become host names, folders and Compose's services.
_NAME = re.compile(r"(?!localhost$)[a-z][\w-]{0,23}(?<!-)", re.ASCII | re.IGNORECASE)
_EXAMPLE_LINK = '{ from = "a", to = "b", netem = "loss 5%" }'


def read_topology(path: Path) -> Topology:
    """Raises only `UsageError`."""
    lines = lines_of(read_file(path), shown(path))
    # Text that was copied from a web page is indented with no-break spaces.
    return parse_topology("\n".join(lines).replace("\xa0", " "), shown(path), path.parent)


def parse_topology(text: str, name: str, folder: Path) -> Topology:
    """`folder` is where the paths in it start from."""
    with _blaming(name):
        document = _load(text)
        _check_version(document.get("version"))
        _refuse_unknown(document, _KEYS, "key")
        senders, relays, receivers = (_names(document, key) for key in _KEYS[1:4])
        if len(senders) != 1 or not receivers:
            raise UsageError('it needs one `sender = "NAME"`, and `receivers = ["NAME", ...]`')
        names = (*senders, *relays, *receivers)
        for index, each in enumerate(names):
            if each.lower() in map(str.lower, names[:index]):
                raise UsageError(f"there are two nodes named {each}")
        links = _links(document.get("links"), names, folder)
        _check_roles(names, receivers, links)
        return Topology(names, links)


@contextmanager
def _blaming(what: str) -> Iterator[None]:
    try:
        yield
    except UsageError as error:
        raise UsageError(f"{what}: {error}") from None


def _load(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise UsageError("its brackets nest too deeply") from None
    except ValueError as error:
        place = re.search(r"at line (\d+), column (\d+)", str(error))
        rest = text.split("\n")[int(place[1]) - 1][int(place[2]) - 1 :] if place else ""
        hint = '; text goes in straight quotes, like "this"' if "Invalid value" in str(error) else ""
        raise UsageError(
            f"not TOML: {str(error)[:200]!a}{f', at {quoted(rest)}' * bool(rest)}{hint}"
        ) from None


def _check_version(version: object) -> None:
    if type(version) is int and version > FORMAT_VERSION:
        raise UsageError("it is in a later format, which needs a newer occnet")
    if type(version) is not int or version != FORMAT_VERSION:
        raise UsageError(f"a topology begins with the line `version = {FORMAT_VERSION}`")


def _refuse_unknown(given: Collection[str], known: Collection[str], kind: str) -> None:
    for word in given:
        if word not in known:
            close = difflib.get_close_matches(word[:40].lower(), known, n=1)
            hint = f"did you mean {close[0]}?" if close else f"expected one of {', '.join(known)}"
            raise UsageError(f"there is no {kind} {quoted(word)}; {hint}")


def _names(document: dict[str, Any], key: str) -> list[str]:
    given = document.get(key, [])
    names = given if isinstance(given, list) else [given]
    if len(names) > MAX_LINKS:
        raise UsageError(f"there are more than {MAX_LINKS} {key}")
    for name in names:
        if not isinstance(name, str) or not _NAME.fullmatch(name):
            raise UsageError(
                f"{key}: {quoted(str(name))} cannot name a node; use a letter and then up to 23 of A-Z, a-z, "
                "0-9, _ and -"
            )
    return names


def _links(tables: object, names: tuple[str, ...], folder: Path) -> tuple[Link, ...]:
    if not isinstance(tables, list) or not 1 <= len(tables) <= MAX_LINKS:
        raise UsageError(f"it needs from 1 to {MAX_LINKS} links, like `links = [{_EXAMPLE_LINK}]`")
    links: list[Link] = []
    for number, table in enumerate(tables, 1):
        with _blaming(f"link {number}"):
            link = _link(table, names, folder)
            if any(other[:2] == link[:2] for other in links):
                raise UsageError(
                    f"{names[link.start]} has a link to {names[link.end]} already; put a relay on one"
                )
            links.append(link)
    return tuple(links)


def _link(table: object, names: tuple[str, ...], folder: Path) -> Link:
    if not isinstance(table, dict):
        raise UsageError(f"expected something like {_EXAMPLE_LINK}")
    _refuse_unknown(table, _LINK_KEYS, "key")
    for key in dict.fromkeys(["from", "to", *table]):
        if not isinstance(table.get(key), str):
            raise UsageError(f"`{key}` needs one text in quotes, as in {_EXAMPLE_LINK}")
    _refuse_unknown([table["from"], table["to"]], names, "node")
    netem: str = table.get("netem", "")
    back: str = table.get("back", netem)
    for spec in (netem, back):
        parse_netem(spec)
    trace, schedule = (
        _file(folder, table[key], key) if key in table else None for key in ("trace", "schedule")
    )
    if schedule and (trace or netem):
        raise UsageError("a schedule already decides every packet's fate; leave out `netem` and `trace`")
    forward = Impairment(" ".join(netem.split()), trace, schedule)
    return Link(names.index(table["from"]), names.index(table["to"]), forward, " ".join(back.split()))


def _file(folder: Path, name: str, kind: str) -> Path:
    try:
        if (folder / name).is_file():
            return (folder / name).resolve()
    except OSError:
        pass
    raise UsageError(f"there is no {kind} file {shown(folder / name)}")


def _check_roles(names: tuple[str, ...], receivers: list[str], links: tuple[Link, ...]) -> None:
    starts, ends = {link.start for link in links}, {link.end for link in links}
    for node, name in enumerate(names):
        if (node in ends) == (node == SENDER):
            raise UsageError(
                f"a link leads to the sender, {name}" if node in ends else f"no link leads to {name}"
            )
        if (node in starts) == (name in receivers):
            raise UsageError(
                f"a link leaves the receiver {name}; only relays pass data on"
                if node in starts
                else f"no link leaves {name}, which is not a receiver"
            )
