"""The C kernel trusts no argument: each wrong one raises before anything is written."""

import sys

import numpy as np
import pytest

from occnet.coding.band import FREE, NO_LEAD, Band
from occnet.coding.basis import Basis
from occnet.coding.kernel import KERNELS
from tests.coding.helpers import columns, needs_c, random_bytes

pytestmark = needs_c

COLUMNS, WIDTH, SYMBOL_SIZE = 70, 12, 6
WRITTEN = {
    "insert": {"band.vectors", "band.symbols", "band.ages", "band.ends", "pivots"},
    "combine": {"vectors", "symbols"},
    "solve": {"band.vectors", "band.symbols", "band.ages", "band.ends"},
    "substitute": {"band.symbols"},
    "propagate": {"band.symbols"},
    "scatter": {"sums"},
    "checksum": {"sums"},
}
ON_A_BAND = ("insert", "combine", "solve", "substitute", "propagate")
REFUSAL = (ValueError, TypeError, BufferError, OverflowError)


def sound_arguments(function):
    rng = np.random.default_rng(0)
    if function == "checksum":
        return {"rows": random_bytes(rng, 3, 9), "sums": random_bytes(rng, 3, 4)}
    if function == "scatter":
        targets = np.array([[0, 4], [1, 1], [4, 2]], np.int32)
        return {"rows": random_bytes(rng, 3, 9), "targets": targets, "sums": random_bytes(rng, 5, 9)}
    band = Basis.empty(COLUMNS, WIDTH, SYMBOL_SIZE).band
    if function != "insert":
        band = Basis.identity(random_bytes(rng, COLUMNS, SYMBOL_SIZE), WIDTH).band
    held = {f"band.{name}": np.copy(array) for name, array in zip(Band._fields[:4], band, strict=False)}
    held["band.width"] = WIDTH
    starts, vectors = columns(0, 5, COLUMNS - 1), np.array([[1, 0]] * 3, np.uint8)
    packets = {"vectors": vectors, "symbols": random_bytes(rng, 3, SYMBOL_SIZE)}
    if function == "insert":
        return held | {"rank": 0, "starts": starts} | packets | {"pivots": columns(7, 7, 7)}
    if function == "combine":
        plan = {"starts": starts, "leads": columns(NO_LEAD, 6, NO_LEAD), "horizons": columns(FREE, 0, 3)}
        return held | plan | {"masks": random_bytes(rng, 3, 2)} | packets
    return held


def call(function, arguments):
    values = list(arguments.values())
    if function in ON_A_BAND:
        values[:5] = [tuple(values[:5])]
    return getattr(KERNELS["c"], function)(*values)


def assert_refused(function, arguments):
    arrays = [value for value in arguments.values() if isinstance(value, np.ndarray)]
    before = [(array.tobytes(), sys.getrefcount(array)) for array in arrays]
    with pytest.raises(REFUSAL):
        call(function, arguments)
    assert [(array.tobytes(), sys.getrefcount(array)) for array in arrays] == before


def misaligned(array):
    moved = np.frombuffer(bytearray(array.nbytes + 1), array.dtype, offset=1).reshape(array.shape)
    moved[:] = array
    return moved


def read_only(array):
    array.flags.writeable = False
    return array


SPOILERS = {
    "none": lambda array: None,
    "list": lambda array: array.tolist(),
    "other item size": lambda array: array.astype(np.int16),
    "other type of the same size": lambda array: array.view(
        {1: np.bool_, 4: np.float32, 8: float}[array.itemsize]
    ),
    "other byte order": lambda array: array.astype(array.dtype.newbyteorder()),
    "extra dimension": lambda array: array[None],
    "missing dimension": lambda array: array[0, ...],
    "row short": lambda array: array[:-1],
    "row over": lambda array: np.concatenate([array, array[:1]]),
    "gaps": lambda array: np.repeat(array, 2, axis=-1)[..., ::2],
    "backwards": lambda array: array[..., ::-1],
    "misaligned": misaligned,
    "read-only": read_only,
    "column short": lambda array: np.ascontiguousarray(array[:, :-1]),
    "column over": lambda array: np.hstack([array, array[:, :1]]),
}
ANY_WIDTH = {
    ("insert", "vectors"),
    ("checksum", "rows"),
    ("scatter", "targets"),
    *((function, "band.symbols") for function in ("solve", "substitute", "propagate")),
}


def is_wrong(function, name, array, spoiler):
    if spoiler in ("misaligned", "other byte order"):
        return array.itemsize > 1
    if spoiler == "read-only":
        return name in WRITTEN[function]
    if spoiler.startswith("column"):
        return array.ndim == 2 and (function, name) not in ANY_WIDTH
    return (function, name, spoiler) != ("scatter", "sums", "row over")


@pytest.mark.parametrize("function", WRITTEN)
def test_the_unspoilt_arguments_pass(function):
    assert call(function, sound_arguments(function)) == (3 if function == "insert" else None)


@pytest.mark.parametrize("spoiler", SPOILERS)
@pytest.mark.parametrize("function", WRITTEN)
def test_each_wrong_array_is_refused(function, spoiler):
    for name, array in sound_arguments(function).items():
        if isinstance(array, np.ndarray) and is_wrong(function, name, array, spoiler):
            assert_refused(function, sound_arguments(function) | {name: SPOILERS[spoiler](array)})


@pytest.mark.parametrize(
    ("function", "name", "values"),
    [
        ("insert", "starts", [columns(0, 0, bad) for bad in (-1, COLUMNS, FREE, -FREE - 1)]),
        ("combine", "starts", [columns(0, 5, bad) for bad in (-1, COLUMNS, FREE, -FREE - 1)]),
        ("combine", "leads", [columns(0, 6, bad) for bad in (-2, COLUMNS, FREE, -FREE - 1)]),
        ("insert", "rank", [-1, COLUMNS + 1, 2**40, 1.0, None]),
        *[(function, "band.width", [0, -1, 65, 2**40, 2**70, None]) for function in ON_A_BAND],
        ("combine", "band.width", [17]),
        ("scatter", "targets", [np.array([[0], [1], [bad]], np.int32) for bad in (-1, 5, FREE)]),
    ],
)
def test_each_wrong_number_is_refused(function, name, values):
    for value in values:
        assert_refused(function, sound_arguments(function) | {name: value})


@pytest.mark.parametrize("band", [None, (), (1, 2, 3, 4, 5, 6), [1, 2, 3, 4, 5]])
def test_a_band_is_a_tuple_of_five(band):
    with pytest.raises(TypeError):
        KERNELS["c"].solve(band)


@pytest.mark.parametrize("function", ON_A_BAND)
def test_a_band_of_noise_leads_to_no_write_outside_it(function):
    rng = np.random.default_rng(0)
    for _ in range(300):
        arguments = sound_arguments(function)
        arena = np.full((COLUMNS + 200, SYMBOL_SIZE), 0xAA, np.uint8)
        arguments["band.symbols"] = arena[100:-100]
        arguments["band.vectors"] = random_bytes(rng, COLUMNS, 16).view(np.uint64)
        arguments["band.ends"] = rng.integers(-5, 12, size=COLUMNS, dtype=np.int32)
        arguments["band.ages"] = rng.choice(
            columns(0, -1, 9, 0 if function in ("combine", "solve") else FREE), COLUMNS
        )
        call(function, arguments)
        assert (arena[:100] == 0xAA).all()
        assert (arena[-100:] == 0xAA).all()
