"""Rates, times, sizes and losses, as people write and read them.

The units are tc's, so `50mbit` and `200ms` mean here what they mean there. A figure that has no unit, or
whose unit is read in two ways, is refused with the spelling to use instead.
"""

import re
from collections.abc import Mapping
from fractions import Fraction

from occnet.errors import UsageError

_FIGURE = re.compile(
    r"([-+]?(?:\d{1,30}\.?\d{0,30}|\.\d{1,30})(?:[eE][-+]?\d{1,2})?)\s*([^\d\s.,]*)", re.ASCII
)
_LARGEST = 2**63 - 1

_DECIMAL = {"k": 10**3, "m": 10**6, "g": 10**9, "t": 10**12}
_BINARY = {"k": 2**10, "m": 2**20, "g": 2**30, "t": 2**40}
PREFIXES: Mapping[str, int] = {"": 1, **_DECIMAL, **{f"{name}i": size for name, size in _BINARY.items()}}

_BIT_RATES = {
    prefix + unit: size for prefix, size in PREFIXES.items() for unit in ("bit", "bits", "bit/s", "bits/s")
}
_BYTE_RATES = {f"{prefix}b/s": 8 * size for prefix, size in PREFIXES.items()}
_SIZES = {f"{prefix}b": size for prefix, size in PREFIXES.items()} | {
    name + suffix: size for name, size in _BINARY.items() for suffix in ("", "i")
}
TIME_UNITS: Mapping[str, Fraction] = {
    **{
        prefix + unit: Fraction(1, parts)
        for prefix, parts in {"": 1, "m": 10**3, "u": 10**6, "µ": 10**6, "μ": 10**6, "n": 10**9}.items()
        for unit in ("s", "sec", "secs")
    },
    "min": Fraction(60),
    "h": Fraction(3600),
}


def quoted(text: str) -> str:
    """Someone's text, short and safe enough for a one-line message."""
    return repr(text if len(text) <= 40 else text[:37] + "...")


def split_figure(text: str) -> tuple[Fraction, str] | None:
    """The exact number in `text` and the unit that follows it, or None if it is not such a pair."""
    match = _FIGURE.fullmatch(text.strip())
    return (Fraction(match[1]), match[2]) if match else None


def _figure(text: str, kind: str, examples: str) -> tuple[Fraction, str]:
    figure = split_figure(text)
    if figure is None:
        raise UsageError(f"{quoted(text)} is not a {kind}; write it like {examples}")
    if figure[0] < 0:
        raise UsageError(f"{quoted(text)} is negative, which a {kind} cannot be")
    return figure


def _scaled(text: str, kind: str, examples: str, units: Mapping[str, int | Fraction]) -> Fraction:
    number, unit = _figure(text, kind, examples)
    if not unit:
        raise UsageError(f"{quoted(text)} needs a unit; write a {kind} like {examples}")
    if unit.lower() not in units:
        raise UsageError(f"{quoted(unit)} is not a unit of {kind}; write it like {examples}")
    value = number * units[unit.lower()]
    if value > _LARGEST:
        raise UsageError(f"{quoted(text)} is too large a {kind}")
    return value


def parse_rate(text: str) -> float:
    """Bits per second, from `50mbit`, `1.5Gbit/s` or `6MB/s`."""
    examples = "50mbit or 800kbit"
    number, unit = _figure(text, "rate", examples)
    # tc reads `mbps` as megabytes, and nearly everyone else as megabits.
    unclear = re.fullmatch(r"([kmgt]i?|)(?:bps|b/s|b)?", unit.lower())
    if unit and unclear and not unit.endswith("B/s"):
        bits, octets = (f"{float(number * factor):.12g}{unclear[1]}bit" for factor in (1, 8))
        raise UsageError(
            f"{quoted(text)} could be bits or bytes; write {bits} for bits or {octets} for bytes"
        )
    rate = _scaled(text, "rate", examples, _BIT_RATES | _BYTE_RATES)
    if rate < 1:
        raise UsageError(f"{quoted(text)} is too slow; a rate is at least 1bit")
    return float(rate)


def parse_time(text: str) -> float:
    """Seconds, from `200ms`, `30s`, `5min` or `1h`."""
    return float(_scaled(text, "time", "200ms, 30s or 5min", TIME_UNITS))


def parse_rates(text: str) -> tuple[float, ...]:
    return tuple(map(parse_rate, text.split(",")))


def parse_size(text: str) -> int:
    """Bytes. `KB` and `MB` are powers of 1000; `KiB`, `MiB`, `K` and `M` are powers of 1024, as in dd."""
    return int(_scaled(text, "size", "64MiB, 10KB or 500B", _SIZES))


def parse_share(text: str, kind: str = "share") -> float:
    """0.2 from `20%`."""
    number, unit = _figure(text, kind, "20%")
    if not unit:
        readings = [number, number * 100] if 0 < number < 1 else [number if number < 100 else 20]
        choices = " or ".join(f"{float(reading):g}%" for reading in readings)
        raise UsageError(f"{quoted(text)} needs a % sign; write it like {choices}")
    if unit != "%":
        raise UsageError(f"{quoted(text)} is not a {kind}; write it like 20%")
    return float(number / 100)


def parse_loss(text: str) -> float:
    """A share from 0 up to but excluding 1."""
    if (share := parse_share(text, "loss")) >= 1:
        raise UsageError(f"a loss of {quoted(text)} lets nothing through; it must be below 100%")
    return share


def _three_digits(value: float) -> str:
    return f"{value:.0f}" if abs(value) >= 99.95 else f"{value:.3g}"


def _with_unit(value: float, step: int, units: tuple[str, ...]) -> str:
    for unit in units[:-1]:
        if abs(value) < step - 0.5:
            return f"{_three_digits(value)} {unit}"
        value /= step
    return f"{_three_digits(value)} {units[-1]}"


def format_rate(bits_per_second: float) -> str:
    return _with_unit(bits_per_second, 1000, ("bit/s", "kbit/s", "Mbit/s", "Gbit/s", "Tbit/s"))


def format_size(size: float) -> str:
    return _with_unit(size, 1024, ("B", "KiB", "MiB", "GiB", "TiB"))


def format_time(seconds: float) -> str:
    if 0 < seconds < 0.9995:
        return _with_unit(seconds * 1e6, 1000, ("us", "ms"))
    if not 119.5 <= seconds < _LARGEST:
        return f"{_three_digits(seconds)} s"
    minutes, rest = divmod(round(seconds), 60)
    if minutes < 60:
        return f"{minutes} min {rest} s" if rest else f"{minutes} min"
    hours, minutes = divmod(round(seconds / 60), 60)
    return f"{hours} h {minutes} min" if minutes else f"{hours} h"
