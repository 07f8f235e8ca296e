"""tc-netem's grammar: text in, a `NetemSpec` out.

Clauses come in any order, each a keyword and its figures. As in tc, a figure is optional if the next word
does not look like one. Whatever tc would take silently and ignore or overwrite, such as a clause given twice,
is refused here, and every refusal names the word at fault.

What `tc qdisc show` prints is read too. It says where the qdisc is before the clauses, and puts a label
before some figures: `loss gemodel p 1% r 10%`.
"""

import difflib
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, NoReturn, TypeVar

from occnet.errors import UsageError
from occnet.units import PREFIXES, TIME_UNITS, quoted, split_figure

DISTRIBUTIONS = ("uniform", "normal", "pareto", "paretonormal")
MAX_DELAY = 86_400
MIN_SLOT = 1e-6

_RATE_UNITS = {
    "": 1,
    **{f"{prefix}bit": size for prefix, size in PREFIXES.items()},
    **{f"{prefix}bps": 8 * size for prefix, size in PREFIXES.items()},
}
_SIZE_UNITS = {
    "": 1,
    "b": 1,
    **{prefix + unit: PREFIXES[f"{prefix}i"] for prefix in "kmg" for unit in ("", "b")},
    **{f"{prefix}bit": PREFIXES[f"{prefix}i"] // 8 for prefix in "kmg"},
}
_ALIASES = {"latency": "delay", "drop": "loss"}

# In a listing: the handle, and then how many words each part of the qdisc's place takes.
_HANDLE = re.compile(r"[0-9a-f]{1,4}:(\[[0-9a-f]+\])?")
_PLACE_WORDS = {"dev": 2, "root": 1, "parent": 2, "refcnt": 2, "offloaded": 1}
_LISTED_QDISC = re.compile(r"\bqdisc\s+(?=\S+\s+[0-9a-f]{1,4}:)", re.IGNORECASE)
_LISTED_STATISTICS = re.compile(r"\sSent\s+\d+\s+bytes\b.*", re.IGNORECASE | re.DOTALL)

T = TypeVar("T")


@dataclass(frozen=True)
class Chance:
    """An event that befalls each packet with this probability, before correlation moves it."""

    probability: float = 0.0
    correlation: float = 0.0


@dataclass(frozen=True)
class FourStateLoss:
    """`loss state`. States 1 and 2 deliver, 3 is loss in a burst and 4 is an isolated loss."""

    p13: float
    p31: float
    p32: float = 0.0
    p23: float = 1.0
    p14: float = 0.0


@dataclass(frozen=True)
class GilbertElliottLoss:
    """`loss gemodel`."""

    good_to_bad: float
    bad_to_good: float
    loss_when_bad: float = 1.0
    loss_when_good: float = 0.0


@dataclass(frozen=True)
class Rate:
    """netem's `rate` clause."""

    bits_per_second: float
    packet_overhead: int = 0
    cell_size: int = 0
    cell_overhead: int = 0


@dataclass(frozen=True)
class Slot:
    """netem's `slot` clause."""

    shortest: float
    longest: float
    max_packets: int | None = None
    max_bytes: int | None = None


@dataclass(frozen=True, kw_only=True)
class NetemSpec:
    """Times are seconds and probabilities are 0 to 1. The defaults impair nothing."""

    limit: int = 1000
    delay: float = 0.0
    jitter: float = 0.0
    delay_correlation: float = 0.0
    distribution: str = "uniform"
    loss: Chance | FourStateLoss | GilbertElliottLoss = Chance()
    corrupt: Chance = Chance()
    duplicate: Chance = Chance()
    reorder: Chance = Chance()
    gap: int = 1
    rate: Rate | None = None
    slot: Slot | None = None
    seed: int | None = None


def _netem_of_listing(text: str) -> str:
    """Of all that `tc -s qdisc show` prints, netem's settings. Other text is left as it is."""
    qdiscs = _LISTED_QDISC.split(text)[1:]
    netems = [qdisc for qdisc in qdiscs if qdisc.lower().split()[0] == "netem"]
    if qdiscs and len(netems) != 1:
        raise UsageError(f"netem spec: this listing has {len(netems)} netem qdiscs, and must have one")
    return "qdisc " + _LISTED_STATISTICS.sub("", netems[0]) if qdiscs else text


class _Words:
    """A cursor over the words of a spec, which reads figures and knows where to lay the blame."""

    def __init__(self, text: str) -> None:
        self._words = [word for word in _netem_of_listing(text).split() if word != "\\"]
        # All that precedes `netem` in a pasted command only says where the qdisc goes.
        lowered = [word.lower() for word in self._words]
        pasted = "netem" in lowered and lowered[0] not in (*_CLAUSES, *_ALIASES)
        self.position = lowered.index("netem") + 1 if pasted else 0
        self.is_listing = bool(self and _HANDLE.fullmatch(lowered[self.position]))
        self.position += self.is_listing
        while self.is_listing and self and lowered[self.position] in _PLACE_WORDS:
            self.position += _PLACE_WORDS[lowered[self.position]]

    def __bool__(self) -> bool:
        return self.position < len(self._words)

    @property
    def is_negative(self) -> bool:
        return bool(self) and self._words[self.position].startswith("-")

    def fail(self, problem: str, position: int | None = None) -> NoReturn:
        position = self.position if position is None else position
        raise UsageError(f"netem spec, word {position}, {quoted(self._words[position - 1])}: {problem}")

    def take(self, wanted: str) -> str:
        if not self:
            self.fail(f"expected {wanted} after it")
        self.position += 1
        return self._words[self.position - 1].lower()

    def accept(self, keyword: str) -> bool:
        found = bool(self) and self._words[self.position].lower() == keyword
        self.position += found
        return found

    def optional(self, read: Callable[[], T], default: T, label: str = "") -> T:
        """A figure, which may follow its label. The labels `1-h` and `1-k` start like figures."""
        given = self.accept(label) or (self and re.match(r"(?!1-[hHkK]$)[-+.\d]", self._words[self.position]))
        return read() if given else default

    def _figure(self, wanted: str, units: Mapping[str, int | Fraction], low: int, high: int) -> Fraction:
        figure = split_figure(self.take(wanted))
        if figure is None or figure[1] not in units:
            self.fail(f"expected {wanted}")
        value = figure[0] * units[figure[1]]
        if not low <= value <= high:
            self.fail(f"out of range; expected {wanted}")
        return value

    def percent(self) -> float:
        return float(self._figure("a percentage from 0% to 100%", {"": 1, "%": 1}, 0, 100) / 100)

    def time(self) -> float:
        if self.accept("0"):
            return 0.0
        return float(self._figure("a time with its unit, like 30ms, up to 24h", TIME_UNITS, 0, MAX_DELAY))

    def rate(self) -> float:
        return float(self._figure("a rate like 50mbit, at least 8bit", _RATE_UNITS, 8, 2**63))

    def size(self) -> int:
        return int(self._figure("a size like 1500 or 64k", _SIZE_UNITS, 1, 2**40))

    def whole(self, low: int = 1, high: int = 2**32 - 1) -> int:
        wanted = f"a whole number from {low} to {high}"
        value = self._figure(wanted, {"": 1}, low, high)
        if value.denominator != 1:
            self.fail(f"expected {wanted}")
        return int(value)

    def chance(self) -> Chance:
        return Chance(self.percent(), self.optional(self.percent, 0.0))


def _delay(words: _Words) -> dict[str, Any]:
    return {
        "delay": words.time(),
        "jitter": words.optional(words.time, 0.0),
        "delay_correlation": words.optional(words.percent, 0.0),
    }


def _distribution(words: _Words) -> str:
    wanted = f"one of {', '.join(DISTRIBUTIONS)}"
    name = words.take(wanted)
    if name not in DISTRIBUTIONS:
        words.fail(f"expected {wanted}")
    return name


def _loss(words: _Words) -> Chance | FourStateLoss | GilbertElliottLoss:
    def percents(labels: str, *defaults: float) -> list[float]:
        first_label, *others = labels.split()
        words.accept(first_label)
        first = words.percent()
        rest = zip((1 - first, *defaults), others, strict=True)
        return [first, *(words.optional(words.percent, default, label) for default, label in rest)]

    if words.accept("gemodel"):
        return GilbertElliottLoss(*percents("p r 1-h 1-k", 1.0, 0.0))
    if words.accept("state"):
        model = FourStateLoss(*percents("p13 p31 p32 p23 p14", 0.0, 1.0, 0.0))
        # A listing rounds each figure to six digits.
        if max(model.p13 + model.p14, model.p31 + model.p32) > 1 + 2e-6:
            words.fail("neither P13 + P14 nor P31 + P32 may exceed 100%")
        return model
    words.accept("random")
    return words.chance()


def _rate(words: _Words) -> Rate:
    def byte_count(label: str, low: int = -65_535) -> int:
        return words.optional(lambda: words.whole(low, 65_535), 0, label)

    return Rate(
        words.rate(), byte_count("packetoverhead"), byte_count("cellsize", 0), byte_count("celloverhead")
    )


def _limit(words: _Words) -> int:
    # tc lists the limit as a signed number.
    return words.whole(-(2**31), -1) + 2**32 if words.is_listing and words.is_negative else words.whole()


def _slot(words: _Words) -> Slot:
    if words.accept("distribution"):
        words.fail("a distribution of slots is not supported; give a range, like slot 1ms 10ms")
    shortest = words.time()
    longest = words.optional(words.time, shortest)
    if longest < max(shortest, MIN_SLOT):
        words.fail("the longest wait for a slot must be at least the shortest, and at least 1us")
    max_packets = words.whole() if words.accept("packets") else None
    max_bytes = words.size() if words.accept("bytes") else None
    if max_packets is None and words.accept("packets"):
        max_packets = words.whole()
    return Slot(shortest, longest, max_packets, max_bytes)


_CLAUSES: Mapping[str, Callable[[_Words], dict[str, Any]]] = {
    "limit": lambda words: {"limit": _limit(words)},
    "delay": _delay,
    "distribution": lambda words: {"distribution": _distribution(words)},
    "loss": lambda words: {"loss": _loss(words)},
    # netem drops what is not ECN-capable instead of marking it, and no occnet packet is.
    "ecn": lambda words: {},
    "corrupt": lambda words: {"corrupt": words.chance()},
    "duplicate": lambda words: {"duplicate": words.chance()},
    "reorder": lambda words: {"reorder": words.chance()},
    "gap": lambda words: {"gap": words.whole(0) or 1},
    "rate": lambda words: {"rate": _rate(words)},
    "slot": lambda words: {"slot": _slot(words)},
    "seed": lambda words: {"seed": words.whole(0, 2**64 - 1)},
}


def parse_netem(text: str) -> NetemSpec:
    """Reads netem's clauses, a whole tc command, or tc's listing of the qdisc. Raises only `UsageError`."""
    words = _Words(text)
    fields: dict[str, Any] = {}
    positions: dict[str, int] = {}
    while words:
        word = words.take("a clause")
        clause = _ALIASES.get(word, word)
        if clause not in _CLAUSES:
            close = difflib.get_close_matches(word[:40], [*_CLAUSES, *_ALIASES], n=1)
            hint = f"did you mean {close[0]}?" if close else f"expected one of {', '.join(_CLAUSES)}"
            words.fail(f"not a clause; {hint}")
        if clause in positions:
            words.fail(f"{clause} is given twice")
        positions[clause] = words.position
        fields |= _CLAUSES[clause](words)

    spec = NetemSpec(**fields)
    if spec.reorder.probability and not spec.delay:
        words.fail("needs a delay for packets to skip, like delay 10ms", positions["reorder"])
    # A listing leaves out `reorder 0%`, and keeps its gap.
    if "gap" in positions and "reorder" not in positions and not words.is_listing:
        words.fail("needs reorder, like reorder 25%", positions["gap"])
    if "distribution" in positions and not (spec.delay and spec.jitter):
        words.fail("needs a delay with jitter, like delay 30ms 10ms", positions["distribution"])
    return spec
