"""How much parity a generation gets, and how much it would have needed."""

import math

DEFAULT_PARITY = 0.03

# Random equations need a few to spare, however few the unknowns. With this many, a solve fails about once in
# 2^24 times. A generation of a symbol or two has fewer ways to go wrong, and makes do with less.
_SPARE = 24
_LEAST_SPARE = 8

# Advice errs on the safe side, since the next attempt will not lose the very same packets.
_ADVICE_MARGIN = 1.2


def parity_count(symbols: int, share: float) -> int:
    """The parity symbols for a generation of so many data symbols."""
    return math.ceil(symbols * share - 1e-9) + min(_SPARE, _LEAST_SPARE + symbols)


def share_needed(symbols: int, missing: int) -> float:
    """The parity that would have covered this loss, in whole per cent, had it lost as much itself."""
    return math.ceil(100 * _ADVICE_MARGIN * missing / max(1, symbols - missing) - 1e-9) / 100
