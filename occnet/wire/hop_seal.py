"""The tag that ends every datagram: a CRC-32 without a key, AES-GMAC with one.

It is checked before anything else is believed, since one bad packet in a basis would spoil every later
combination. Each prefix has a GMAC key of its own, so a nonce has to be unique only on one link of one
transfer.

`BatchGmac` does a whole batch in one call to the system's libcrypto. Without that or the C extension,
`Gmac` makes the same tags, with a call to the cryptography package for each datagram.
"""

from functools import lru_cache
from itertools import repeat
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from occnet.coding.kernel import KERNEL
from occnet.datagrams import Bytes
from occnet.wire.header import NONCE, PREFIX_SIZE
from occnet.wire.keys import Key


class HopSeal(Protocol):
    """Makes and checks the tags of a batch of datagrams."""

    keyed: bool
    size: int

    def seal(self, rows: Bytes) -> None:
        """Fill in the last `size` bytes of each row. All rows have the same prefix."""

    def verify(self, rows: Bytes) -> NDArray[np.bool_]:
        """Which rows end in the right tag. All rows have the same prefix."""


class Checksum:
    """Guards against damage on the line, and against nobody who means harm."""

    keyed = False
    size = 4

    def seal(self, rows: Bytes) -> None:
        KERNEL.checksum(rows[:, : -self.size], rows[:, -self.size :])

    def verify(self, rows: Bytes) -> NDArray[np.bool_]:
        sums = np.empty((len(rows), self.size), np.uint8)
        KERNEL.checksum(rows[:, : -self.size], sums)
        good: NDArray[np.bool_] = sums.view(np.uint32) == rows[:, -self.size :].view(np.uint32)
        return good[:, 0]


class BatchGmac:
    """AES-GMAC of a whole batch in one call to libcrypto, without the GIL."""

    keyed = True
    size = 16

    def __init__(self, key: Key) -> None:
        """Raises ImportError or RuntimeError if libcrypto cannot serve."""
        from occnet.wire import _gmac

        self._seal, self._verify = _gmac.seal, _gmac.verify
        relay_key = key.for_relays()
        self._mac = lru_cache(maxsize=256)(lambda prefix: _gmac.prepare(relay_key.derive("hop seal", prefix)))
        sealed(self, bytes(NONCE.stop))

    def seal(self, rows: Bytes) -> None:
        self._seal(self._mac(rows[0, :PREFIX_SIZE].tobytes()), rows, NONCE.start)

    def verify(self, rows: Bytes) -> NDArray[np.bool_]:
        good = self._verify(self._mac(rows[0, :PREFIX_SIZE].tobytes()), rows, NONCE.start)
        return np.frombuffer(good, np.bool_)


class Gmac:
    """The same tags with a call for each datagram, where libcrypto cannot serve."""

    keyed = True
    size = 16

    def __init__(self, key: Key) -> None:
        # Imported here so that nodes without a key start sooner.
        from cryptography.exceptions import InvalidTag
        from cryptography.hazmat.primitives.ciphers.aead import AESGCM

        relay_key = key.for_relays()
        self._cipher = lru_cache(maxsize=256)(lambda prefix: AESGCM(relay_key.derive("hop seal", prefix)))
        self._invalid = InvalidTag

    def seal(self, rows: Bytes) -> None:
        encrypt = self._cipher(rows[0, :PREFIX_SIZE].tobytes()).encrypt
        tags = map(encrypt, _each(rows[:, NONCE]), repeat(b""), self._covered(rows))
        rows[:, -self.size :] = np.frombuffer(b"".join(tags), np.uint8).reshape(-1, self.size)

    def verify(self, rows: Bytes) -> NDArray[np.bool_]:
        decrypt = self._cipher(rows[0, :PREFIX_SIZE].tobytes()).decrypt
        fields = _each(rows[:, NONCE]), _each(rows[:, -self.size :]), self._covered(rows)
        good = np.ones(len(rows), np.bool_)
        for index, (nonce, tag, covered) in enumerate(zip(*fields, strict=True)):
            try:
                decrypt(nonce, tag, covered)
            except self._invalid:
                good[index] = False
        return good

    def _covered(self, rows: Bytes) -> list[memoryview]:
        flat, length = np.ascontiguousarray(rows).reshape(-1).data, rows.shape[1]
        covered = length - self.size
        return [flat[at : at + covered] for at in range(0, len(flat), length)]


def _each(field: Bytes) -> list[bytes]:
    """A short field of every row. numpy makes these faster than a loop could."""
    values: list[bytes] = field.view(f"V{field.shape[1]}")[:, 0].tolist()
    return values


def hop_seal(key: Key | None) -> HopSeal:
    if key is None:
        return Checksum()
    try:
        return BatchGmac(key)
    except (ImportError, RuntimeError):
        return Gmac(key)


def sealed(seal: HopSeal, body: bytes) -> Bytes:
    """One datagram, as a batch of one row."""
    rows = np.frombuffer(bytearray(body + bytes(seal.size)), np.uint8).reshape(1, -1)
    seal.seal(rows)
    return rows
