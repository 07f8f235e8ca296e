"""Theorems 1 to 4 of the paper: a capacity at which the random order fails with a chance of at most ε.

Logarithms are to base 2. Conditions (3) and (4) are asymptotic, of the form x = o(y), and no single code can
be said to meet such a condition. Here one counts as met if x < y, which is the least that it could mean.
"""

import math
from typing import NamedTuple

from occnet.coding.code import Code


class Condition(NamedTuple):
    """Something that a theorem assumes, and whether it holds here."""

    statement: str
    figures: str
    met: bool


class Bound(NamedTuple):
    """What one theorem says of a code and a line."""

    theorem: int
    subject: str
    capacity: int
    covers: bool  # the theorem is about this kind of code
    conditions: list[Condition]

    @property
    def met(self) -> bool:
        return all(condition.met for condition in self.conditions)


def bounds(code: Code, links: int, epsilon: float) -> list[Bound]:
    k, q, tau = code.k, code.chunks, code.aperture // code.stride
    overlap = code.aperture - code.stride
    log_failure = -math.log2(epsilon)
    log_line = math.log2(k * links) + log_failure
    chunked = k + q * links * log_line + q * log_failure + q * math.log2(q) + q

    against_root = f"overlap = {overlap}, sqrt(k) = {math.sqrt(k):.4g}"
    dense = Condition("q = 1", f"q = {q}", q == 1)
    disjoint = Condition("overlap = 0", f"overlap = {overlap}", overlap == 0)
    wide = Condition("overlap >= sqrt(k)", against_root, overlap**2 >= k)
    narrow = Condition("overlap < sqrt(k)", against_root, overlap**2 < k)
    few_chunks = _much_less("l^4 q^2 log(kl/eps)", links**4 * q**2 * log_line, "k", k)
    small_tau = _much_less(
        "tau", tau, "aperture / (l^4 q log(kl/eps))", code.aperture / (links**4 * q * log_line)
    )
    order = Condition("the random order", f"the order is {code.order}", code.order == "random")

    def bound(theorem: int, subject: str, capacity: int, kind: Condition, *others: Condition) -> Bound:
        return Bound(theorem, subject, capacity, order.met and kind.met, [order, kind, *others])

    # Theorem 3 alone asks for strictly more than its sum. Theorem 4's κ is taken at its upper limit.
    overlapped = math.floor(k + q * links * log_line + q * links + log_failure + 1) + 1
    return [
        bound(1, "dense", math.ceil(k + links * log_line + log_failure + links + 1), dense),
        bound(2, "chunked", math.ceil(chunked), disjoint, few_chunks),
        bound(3, "wide overlap", overlapped, wide, few_chunks, small_tau),
        bound(4, "narrow overlap", math.ceil(chunked), narrow, few_chunks, small_tau),
    ]


def tau_star(k: int, aperture: int) -> int | None:
    """The least divisor τ of the aperture that makes the overlap at least √k, if there is one."""
    divisors = (tau for tau in range(1, aperture + 1) if aperture % tau == 0)
    return next((tau for tau in divisors if (aperture - aperture // tau) ** 2 >= k), None)


def _much_less(small_name: str, small: float, large_name: str, large: float) -> Condition:
    return Condition(
        f"{small_name} << {large_name}", f"{_rounded(small)} against {_rounded(large)}", small < large
    )


def _rounded(value: float) -> str:
    return f"{value:.0f}" if value >= 100 else f"{value:.2g}"
