from occnet.coding.band import Band, Columns
from occnet.datagrams import Bytes

name: str
instructions: str

def insert(
    band: Band, rank: int, starts: Columns, vectors: Bytes, symbols: Bytes, pivots: Columns, /
) -> int: ...
def combine(
    band: Band,
    starts: Columns,
    leads: Columns,
    horizons: Columns,
    masks: Bytes,
    vectors: Bytes,
    symbols: Bytes,
    /,
) -> None: ...
def solve(band: Band, /) -> None: ...
def substitute(band: Band, /) -> None: ...
def propagate(band: Band, /) -> None: ...
def scatter(rows: Bytes, targets: Columns, sums: Bytes, /) -> None: ...
def checksum(rows: Bytes, sums: Bytes, /) -> None: ...
