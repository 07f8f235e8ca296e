import itertools

import pytest

from occnet import Code, UsageError
from occnet.coding.code import layout_of

ORDERS = ("sweep", "random")


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ({}, (4096, 128, 256)),
        ({"order": "random"}, (1024, 256, 8)),
        ({"k": 1024, "aperture": 1024}, (1024, 1024, 1)),
        ({"k": 1024, "chunks": 1}, (1024, 1024, 1)),
        ({"order": "random", "k": 1024, "aperture": 16}, (1024, 16, 128)),
        ({"k": 1009}, (1009, 128, 1009)),
        ({"k": 1}, (1, 1, 1)),
    ],
)
def test_what_is_left_out_is_filled_in(given, expected):
    code = Code.choose(**given)
    assert (code.k, code.aperture, code.chunks) == expected


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize(("name", "most"), [("k", 16_384), ("aperture", 4096), ("chunks", 16_384)])
def test_any_one_parameter_alone_makes_a_code(order, name, most):
    for value in [*range(1, 600), *range(600, most, 37), most]:
        assert getattr(Code.choose(order, **{name: value}), name) == value


@pytest.mark.parametrize("order", ORDERS)
def test_any_two_parameters_make_a_code_if_one_exists(order):
    sizes = (1, 2, 3, 7, 12, 16, 100, 127, 128, 1000, 1024, 4096)
    for k, stride in itertools.product((*sizes, 12_000, 16_384), sizes):
        for aperture in (size for size in sizes if k % stride == size % stride == 0 and size <= k):
            whole = {"k": k, "aperture": aperture, "chunks": k // stride}
            for given in map(dict, itertools.combinations(whole.items(), 2)):
                assert vars(Code.choose(order, **given)).items() >= given.items()


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"order": "spiral"}, "sweep or random, not 'spiral'"),
        ({"k": 0}, "k must be from 1 to 16384, not 0"),
        ({"k": 16_385}, "k must be from 1 to 16384"),
        ({"aperture": -1}, "aperture must be from 1 to 4096"),
        ({"aperture": 4097}, "aperture must be from 1 to 4096"),
        ({"chunks": 0}, "chunks must be from 1"),
        ({"k": 64, "aperture": 65}, "cannot exceed k"),
        ({"k": 64, "chunks": 5}, "must divide k"),
        ({"k": 64, "chunks": 128}, "must divide k"),
        ({"k": 64, "aperture": 8, "chunks": 4}, "cannot cover"),
        ({"k": 64, "aperture": 24, "chunks": 4}, "multiple of the stride"),
        ({"k": 16_384, "chunks": 2}, "aperture must be from 1 to 4096"),
        ({"k": 64.0}, "k must be a whole number"),
        ({"aperture": "16"}, "aperture must be a whole number"),
    ],
)
def test_an_impossible_code_is_refused_with_the_reason(given, message):
    with pytest.raises(UsageError, match=message):
        Code.choose(**given)


@pytest.mark.parametrize("order", ORDERS)
def test_chunks_cover_a_block_of_any_length(order):
    code = Code(k=60, aperture=12, chunks=15, order=order)
    for k in range(1, 61):
        layout = layout_of(code, k)
        starts = range(0, layout.chunks * layout.stride, layout.stride)
        assert starts[-1] < k <= starts[-1] + layout.span
        assert layout.wrapped == (starts[-1] + layout.span - k if order == "random" else 0)
