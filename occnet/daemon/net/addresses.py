"""HOST:PORT as users write it, and as sockets want it. HOST:PORT@INTERFACE keeps to one interface."""

import ipaddress
import re
import socket
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import trio

from occnet.errors import TransferError, UsageError

_FORM = re.compile(
    r"(?:\[(?P<bracketed>[^\[\]\s]+)\]|(?P<plain>[^:\[\]\s/]+)):(?P<port>[0-9]{1,5})"
    r"(?:@(?P<interface>[!-+\-.0-9;-~]{1,15}))?"  # Linux forbids / and :, and a comma would end the address
)


class Address(NamedTuple):
    """As the user wrote it, before any lookup."""

    host: str
    port: int
    interface: str | None = None

    def __str__(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"{host}:{self.port}" + (f"@{self.interface}" if self.interface else "")


class Resolved(NamedTuple):
    """One of the socket addresses that a name stands for."""

    family: socket.AddressFamily
    sockaddr: tuple[Any, ...]

    @property
    def is_loopback(self) -> bool:
        address = ipaddress.ip_address(self.sockaddr[0])
        return (getattr(address, "ipv4_mapped", None) or address).is_loopback


def parse_address(text: str, option: str, *, any_port: bool = False) -> Address:
    match = _FORM.fullmatch(text.strip())
    if not match:
        raise UsageError(f"{option} wants HOST:PORT, such as 127.0.0.1:9000 or [::1]:9000, not {text!r}")
    port, least = int(match["port"]), 0 if any_port else 1
    if not least <= port <= 0xFFFF:
        raise UsageError(f"{option} wants a port from {least} to 65535, not {port}")
    if match["interface"] and option == "--metrics":
        raise UsageError(f"{option} cannot be tied to an interface; give that interface's address")
    return Address(match["bracketed"] or match["plain"], port, match["interface"])


async def resolve(address: Address) -> list[Resolved]:
    """IPv4 first, so that both ends of a link make the same of a name such as localhost."""
    try:
        found = await trio.socket.getaddrinfo(address.host, address.port, type=socket.SOCK_DGRAM)
    except (OSError, ValueError) as error:
        raise TransferError(
            f"cannot resolve {address.host}: {getattr(error, 'strerror', None) or error}"
        ) from None
    resolved = dict.fromkeys(Resolved(family, sockaddr) for family, _, _, _, sockaddr in found)
    return sorted(resolved, key=lambda each: each.family != socket.AF_INET)


async def check_distinct(addresses: Sequence[Address]) -> None:
    """Raise UsageError if two next hops are the same, however they are spelt."""
    seen: dict[object, Address] = {}
    for address in addresses if len(addresses) > 1 else ():
        place: object = address.host.lower(), address.port
        with suppress(TransferError):
            place = (await resolve(address))[0]
        if other := seen.get((place, address.interface)):
            twice = (
                f"{address} is given twice"
                if other == address
                else f"{other} and {address} are the same address"
            )
            raise UsageError(f"{twice}; each path and each copy needs a next hop of its own")
        seen[place, address.interface] = address
