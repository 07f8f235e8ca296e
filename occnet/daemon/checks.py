"""Settings that cannot work together, refused before anything is opened."""

import os
from dataclasses import fields
from numbers import Integral, Real
from pathlib import Path
from types import UnionType

from occnet.coding.code import Code
from occnet.daemon.settings import (
    DownstreamSettings,
    EntrySettings,
    ExitSettings,
    MeshSettings,
    NodeSettings,
    ReceiveSettings,
    RelaySettings,
    SendSettings,
    UpstreamSettings,
    branches_of,
)
from occnet.errors import UsageError
from occnet.files.reading.source import is_pipe
from occnet.limits import (
    MAX_LATENCY,
    MAX_MTU,
    MAX_NEXT_HOPS,
    MAX_ONE_WAY_LOSS,
    MAX_OUTAGE,
    MAX_PARITY,
    MAX_ROUNDS,
    MIN_LATENCY,
    MIN_MEMORY,
    MIN_MTU,
    MIN_RATE,
)
from occnet.units import format_rate, format_size
from occnet.wire.end_seal import EndSeal
from occnet.wire.header import NONCE, NONCE_SIZE
from occnet.wire.hop_seal import hop_seal, sealed
from occnet.wire.keys import Key
from occnet.wire.versions import FIRST_VERSION, LATEST_VERSION, VERSIONS

_MAX_RATE = 1e15

# The command line parses its values. A caller of the API can pass anything, such as "2%" for 0.02.
_KINDS: dict[str, tuple[type | UnionType, str]] = {
    **dict.fromkeys(("timeout", "expect_outage", "latency"), (Real, "a number of seconds")),
    **dict.fromkeys(("expect_loss", "parity"), (Real, "a share, such as 0.02 for 2%")),
    **dict.fromkeys(("rate", "rates"), (Real, "bits per second, or a string such as '50mbit'")),
    **dict.fromkeys(("memory", "mtu", "rounds", "wire"), (Integral, "a whole number")),
    "name": (str | bytes | os.PathLike, "a string"),
    "exclude": (str, "a string"),
    "max_size": (Real, "a number of bytes"),
    "code": (Code, "an occnet.Code"),
}


def check_settings(settings: NodeSettings) -> None:
    _check_kinds(settings)
    _require(settings.timeout > 0, "--timeout must be more than zero")
    if isinstance(settings, UpstreamSettings | EntrySettings):
        _require(settings.memory >= MIN_MEMORY, f"--memory must be at least {format_size(MIN_MEMORY)}")
    if isinstance(settings, DownstreamSettings | ExitSettings):
        for rate in (settings.rate, *(settings.rates if isinstance(settings, MeshSettings) else ())):
            _require(
                rate is None or MIN_RATE <= rate < _MAX_RATE,
                f"--rate must be at least {format_rate(MIN_RATE)}, and under {format_rate(_MAX_RATE)}",
            )
    if isinstance(settings, DownstreamSettings):
        loss = settings.expect_loss
        _require(
            loss is None or 0 <= loss <= MAX_ONE_WAY_LOSS,
            f"--expect-loss must be from 0% to {MAX_ONE_WAY_LOSS:.0%}",
        )
        _require(
            settings.schedule_start is None or settings.schedule is not None,
            "--schedule-start says when a schedule begins; give --schedule too",
        )
        if settings.link is not None:
            from occnet.netem.schedules.table import MAX_LINK  # here, so that other daemons start sooner

            _require(1 <= settings.link <= MAX_LINK, f"--link must be from 1 to {MAX_LINK}")
    if isinstance(settings, MeshSettings):
        _check_next_hops(settings)
    if isinstance(settings, RelaySettings) and not settings.recode:
        _require(
            settings.rate is None and settings.expect_loss is None and settings.schedule is None,
            "--no-recode passes packets on as they come, so it takes no --rate, --expect-loss or --schedule",
        )
    if isinstance(settings, ReceiveSettings):
        _require(settings.max_size is None or settings.max_size >= 0, "--max-size cannot be negative")
        _require(
            isinstance(settings.out, Path) or not settings.salvage,
            "--salvage delivers files, so it needs a folder as --out",
        )
        _require(
            not settings.backup or (settings.overwrite and isinstance(settings.out, Path)),
            "--backup keeps the files that are replaced, so it needs --overwrite and a folder as --out",
        )
    if isinstance(settings, EntrySettings):
        _require(
            settings.schedule is None, "--schedule replays the packets of a file, and cannot pace a tunnel"
        )
        _require(
            settings.latency is None or MIN_LATENCY <= settings.latency <= MAX_LATENCY,
            f"--latency must be from {1000 * MIN_LATENCY:g} ms to {MAX_LATENCY:g} s",
        )
    if isinstance(settings, SendSettings | EntrySettings):
        _check_line(settings)
    if isinstance(settings, SendSettings):
        _check_source(settings)
        _check_sending(settings)
    if settings.key is not None:
        _check_cipher(is_end=not isinstance(settings, RelaySettings))


def needing_latest_wire(settings: SendSettings) -> str | None:
    """An option in use that wire version 1 cannot carry."""
    options = {
        "--keep-going": settings.keep_going and not settings.watch,
        # An older receiver also confirms files that it has discarded, or that were damaged on its disk.
        "--remove-sent": settings.remove_sent,
        "--parity": settings.parity,
        "--backup-to": settings.backup_to,
        "a list of paths": any(len(paths) > 1 for paths in branches_of(settings)),
        "--copy-to with feedback": settings.copy_to and not settings.one_way,
    }
    return next((option for option, in_use in options.items() if in_use), None)


def _check_kinds(settings: NodeSettings) -> None:
    for field in fields(settings):
        name, given = field.name, getattr(settings, field.name)
        if isinstance(field.default, bool):  # "no" would count as true, and remove or overwrite files
            _require(not isinstance(given, str), f"{name} must be True or False, not {given!r}")
        elif name in _KINDS and given is not field.default:
            kind, wanted = _KINDS[name]
            for value in given if isinstance(field.default, tuple) else (given,):
                _require(isinstance(value, kind), f"{name} must be {wanted}, not {value!r}")


def _check_cipher(is_end: bool) -> None:
    """OpenSSL's configuration can rule AES out, which would otherwise show only with the first packet."""
    key = Key.generate()
    try:
        sealed(hop_seal(key), bytes(NONCE.stop))
        if is_end:
            EndSeal(key, 0, "end").seal(bytes(NONCE_SIZE), b"")
    except Exception as error:
        if not (isinstance(error, RuntimeError) or type(error).__module__.startswith("cryptography")):
            raise
        configuration = os.environ.get("OPENSSL_CONF", "its configuration")
        raise UsageError(
            "--key needs AES-GCM, and OpenSSL will not provide it; "
            f"does {configuration} ask for FIPS without a FIPS provider?"
        ) from error


def _check_next_hops(settings: MeshSettings) -> None:
    count = sum(map(len, branches_of(settings)))
    _require(count <= MAX_NEXT_HOPS, f"{count} next hops are named, and the limit is {MAX_NEXT_HOPS}")
    _require(
        len(settings.rates) in (0, count),
        f"--rate has {len(settings.rates)} rates for {count} next hop{'s' * (count > 1)}; give one for all, "
        "or one for each address of --to, then of --backup-to and then of --copy-to",
    )
    _require(
        settings.backup_to is None
        or not (isinstance(settings, SendSettings | EntrySettings) and settings.one_way),
        "--backup-to cannot go with --one-way: nothing tells that a path is down; list it in --to",
    )
    if count > 1:
        _require(
            settings.record is None, "--record writes the schedule of one link, so it needs a single next hop"
        )
        recodes = not isinstance(settings, RelaySettings) or settings.recode
        _require(recodes, "--no-recode passes packets on as they come, so it needs a single next hop")


def _check_source(settings: SendSettings) -> None:
    source = settings.source
    if settings.watch:
        is_one_folder = isinstance(source, tuple) and len(source) == 1 and os.path.isdir(source[0])
        _require(is_one_folder, "--watch takes one folder, which must exist")
    if settings.remove_sent:
        _require(
            not settings.one_way,
            "--remove-sent cannot go with --one-way: nothing confirms that a file arrived",
        )
        _require(not settings.discard, "--remove-sent cannot go with --discard, which stores nothing")
        _require(not is_pipe(source), "--remove-sent is for files, not for a stream")


def _check_line(settings: SendSettings | EntrySettings) -> None:
    mtu = settings.mtu
    _require(mtu is None or MIN_MTU <= mtu <= MAX_MTU, f"--mtu must be from {MIN_MTU} to {MAX_MTU}")
    if settings.one_way:
        _require(
            bool(settings.rate or settings.rates),
            "--one-way needs --rate: without feedback the rate cannot be found",
        )
        _require(
            settings.expect_loss is not None,
            "--one-way needs --expect-loss, the loss on each link, such as 10%",
        )


def _check_sending(settings: SendSettings) -> None:
    _require(settings.wire in VERSIONS, f"--wire must be {FIRST_VERSION} or {LATEST_VERSION}")
    if settings.wire == FIRST_VERSION and (option := needing_latest_wire(settings)):
        raise UsageError(f"{option} needs wire version {LATEST_VERSION}; leave out --wire {FIRST_VERSION}")
    _require(settings.compress in ("auto", "off"), "--compress must be auto or off")
    _require(1 <= settings.rounds <= MAX_ROUNDS, f"--rounds must be from 1 to {MAX_ROUNDS}")
    _require(0 <= settings.expect_outage <= MAX_OUTAGE, f"--expect-outage must be from 0 to {MAX_OUTAGE:g} s")
    parity = settings.parity
    _require(parity is None or 0 <= parity <= MAX_PARITY, f"--parity must be from 0% to {MAX_PARITY:.0%}")
    if not settings.one_way:
        _require(parity is None, "--parity is for --one-way; with feedback, what is lost is sent again")
        _require(settings.rounds == 1, "--rounds is for --one-way; with feedback, what is lost is sent again")
        _require(
            not settings.expect_outage,
            "--expect-outage is for --one-way; with feedback, outages are waited out",
        )
        return
    _require(settings.rounds == 1 or not is_pipe(settings.source), "--rounds cannot read a pipe twice")


def _require(holds: bool, message: str) -> None:
    if not holds:
        raise UsageError(message)
