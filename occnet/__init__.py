"""File transfers and tunnels over UDP through chains of lossy relays, with overlapped chunked network codes.

The names in `__all__` are the whole public interface. Every submodule is private.
"""

import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from occnet.api import open_tunnel, receive, relay, send, serve_tunnel, tunnel_entry, tunnel_exit
    from occnet.coding.code import Code
    from occnet.coding.coders import Decoder, Encoder, Recoder
    from occnet.coding.outer.codec import OuterCode
    from occnet.coding.packets import Packets
    from occnet.daemon.tunnel.entry import Tunnel
    from occnet.daemon.tunnel.stream import TunnelStream
    from occnet.errors import OccnetError, TransferError, UsageError
    from occnet.events import (
        Done,
        Event,
        Failed,
        Hop,
        Listening,
        NextHopStatistics,
        Notice,
        Progress,
        ReceiverStatus,
        Statistics,
    )

__all__ = [
    "Code",
    "Decoder",
    "Done",
    "Encoder",
    "Event",
    "Failed",
    "Hop",
    "Listening",
    "NextHopStatistics",
    "Notice",
    "OccnetError",
    "OuterCode",
    "Packets",
    "Progress",
    "ReceiverStatus",
    "Recoder",
    "Statistics",
    "TransferError",
    "Tunnel",
    "TunnelStream",
    "UsageError",
    "open_tunnel",
    "receive",
    "relay",
    "send",
    "serve_tunnel",
    "tunnel_entry",
    "tunnel_exit",
]

# Lightest first. They load on first use, so that the command line pays only for what a command needs.
_HOMES = ("errors", "events", "coding.code", "coding.packets", "coding.coders", "coding.outer.codec", "api")

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        for home in _HOMES if name in __all__ else ():
            if found := getattr(importlib.import_module(f"occnet.{home}"), name, None):
                globals()[name] = found
                return found
        raise AttributeError(f"module 'occnet' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return __all__
