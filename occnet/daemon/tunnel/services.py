"""The addresses that `--accept` and `--connect` take."""

from typing import NamedTuple

from occnet.daemon.net.addresses import Address, parse_address
from occnet.errors import UsageError
from occnet.wire.stream.records import Transport


class Service(NamedTuple):
    """Where programs meet a tunnel."""

    transport: Transport
    address: Address


def parse_service(text: str, option: str, *, any_port: bool = False) -> Service:
    scheme, _, rest = text.strip().partition(":")
    if scheme.upper() not in Transport.__members__ or ":" not in rest or "@" in rest:
        raise UsageError(
            f"{option} wants tcp:HOST:PORT or udp:HOST:PORT, such as tcp:127.0.0.1:22, not {text!r}"
        )
    return Service(Transport[scheme.upper()], parse_address(rest, option, any_port=any_port))
