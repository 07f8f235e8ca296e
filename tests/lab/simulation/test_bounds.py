import pytest

from occnet.coding.code import Code
from occnet.lab.simulation.bounds import bounds, tau_star


def code(chunks, aperture, k=1024, order="random"):
    return Code(k=k, aperture=aperture, chunks=chunks, order=order)


def test_the_four_sums_worked_by_hand():
    # log(kl/ε) = 20 and log(1/ε) = 8.
    assert [bound.capacity for bound in bounds(code(4, 512), 4, 2**-8)] == [
        1024 + 80 + 8 + 4 + 1,
        1024 + 320 + 32 + 8 + 4,
        1024 + 320 + 16 + 8 + 1 + 1,
        1024 + 320 + 32 + 8 + 4,
    ]


@pytest.mark.parametrize(
    ("given", "links", "covering", "met"),
    [
        (code(1, 1024), 4, [1, 2, 4], [1]),
        (code(4, 256), 1, [2, 4], [2, 4]),
        (code(4, 256), 4, [2, 4], []),
        (code(4, 512), 1, [3], [3]),
        (code(4, 512), 4, [3], []),
        (code(32, 64), 1, [3], []),  # the overlap is exactly √k
        (code(128, 16), 1, [4], []),
        (code(4, 512, order="sweep"), 1, [], []),
    ],
)
def test_which_theorems_hold(given, links, covering, met):
    found = bounds(given, links, 0.01)
    assert [bound.theorem for bound in found if bound.covers] == covering
    assert [bound.theorem for bound in found if bound.met] == met


@pytest.mark.parametrize(
    ("k", "aperture", "expected"),
    [
        (1024, 512, 2),
        (1024, 64, 2),
        (1024, 48, 3),
        (1024, 40, 5),
        (1024, 33, 33),
        (1024, 32, None),
        (1, 1, None),
    ],
)
def test_tau_star(k, aperture, expected):
    assert tau_star(k, aperture) == expected
