"""What each daemon is told. Rates are bits per second, times are seconds and losses are 0 to 1."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from occnet.coding.code import Code
from occnet.files.file_objects import Pump
from occnet.limits import DEFAULT_MEMORY, DEFAULT_TIMEOUT
from occnet.wire.versions import LATEST_VERSION

if TYPE_CHECKING:  # a daemon without a shim or a pipe starts sooner without these
    from occnet.files.reading.stream import OpenInput
    from occnet.netem.spec import NetemSpec


@dataclass(frozen=True, kw_only=True)
class NodeSettings:
    """What every daemon has."""

    key: Path | None = None
    insecure: bool = False
    timeout: float = DEFAULT_TIMEOUT
    metrics: str | None = None  # HOST:PORT
    offload: bool = True


@dataclass(frozen=True, kw_only=True)
class DownstreamSettings:
    """What a node that sends has."""

    to: str  # HOST:PORT
    rate: float | None = None
    expect_loss: float | None = None
    netem: "NetemSpec | None" = None
    trace: Path | None = None
    schedule: Path | None = None
    schedule_start: float | None = None  # Unix time
    link: int | None = None
    record: Path | None = None


@dataclass(frozen=True, kw_only=True)
class MeshSettings(DownstreamSettings):
    """For a node that may have several next hops. Each address may be paths, joined by commas."""

    backup_to: str | None = None
    copy_to: tuple[str, ...] = ()
    rates: tuple[float, ...] = ()  # one for each next hop, in place of `rate`


@dataclass(frozen=True, kw_only=True)
class UpstreamSettings:
    """What a node that listens has."""

    listen: str  # HOST:PORT
    netem_back: "NetemSpec | None" = None
    record_arrivals: Path | None = None
    memory: int = DEFAULT_MEMORY


@dataclass(frozen=True, kw_only=True)
class SendSettings(NodeSettings, MeshSettings):
    """The options of `occnet send`."""

    source: "tuple[Path, ...] | OpenInput"  # paths, a descriptor or a file object
    name: str | None = None
    exclude: tuple[str, ...] = ()
    keep_going: bool = False
    watch: bool = False
    remove_sent: bool = False
    mtu: int | None = None
    one_way: bool = False
    expect_outage: float = 0.0
    rounds: int = 1
    parity: float | None = None  # as a share of the data; None: what suits the code and the outage
    state_dir: Path | None = None  # None: under XDG_STATE_HOME
    discard: bool = False  # ask the receiver to verify the stream and store nothing
    code: Code | None = None  # None: the sweep order, with blocks sized to suit the line
    wire: int = LATEST_VERSION  # with feedback, a sender falls back from it by itself
    compress: str = "auto"  # or "off"


@dataclass(frozen=True, kw_only=True)
class RelaySettings(NodeSettings, UpstreamSettings, MeshSettings):
    """The options of `occnet relay`."""

    recode: bool = True


@dataclass(frozen=True, kw_only=True)
class EntrySettings(NodeSettings, MeshSettings):
    """The options of `occnet tunnel entry`."""

    one_way: bool = False
    latency: float | None = None
    mtu: int | None = None
    memory: int = DEFAULT_MEMORY
    state_dir: Path | None = None  # None: under XDG_STATE_HOME


@dataclass(frozen=True, kw_only=True)
class ExitSettings(NodeSettings, UpstreamSettings):
    """The options of `occnet tunnel exit`."""

    rate: float | None = None
    state_dir: Path | None = None  # None: under XDG_STATE_HOME


@dataclass(frozen=True, kw_only=True)
class ReceiveSettings(NodeSettings, UpstreamSettings):
    """The options of `occnet recv`."""

    out: Path | int | Pump | None  # a folder, a pipe by its descriptor or its pump, or None to store nothing
    once: bool = False
    overwrite: bool = False
    backup: bool = False  # keep what is replaced
    salvage: bool = False  # deliver the whole files of a transfer that fails
    max_size: int | None = None
    state_dir: Path | None = None  # None: under XDG_STATE_HOME


def branches_of(settings: NodeSettings | DownstreamSettings) -> list[list[str]]:
    """The addresses of a node's next hops, as they were written. Backups end the first branch."""
    if isinstance(settings, MeshSettings):
        first = settings.to if settings.backup_to is None else f"{settings.to},{settings.backup_to}"
        return [paths.split(",") for paths in (first, *settings.copy_to)]
    return [[settings.to]] if isinstance(settings, DownstreamSettings) else []


def rate_settings(rates: Sequence[float]) -> dict[str, Any]:
    """The fields for a list of rates, which may be empty or hold one for all."""
    return {"rate": rates[0] if len(rates) == 1 else None, "rates": tuple(rates) if len(rates) > 1 else ()}
