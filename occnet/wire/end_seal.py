"""The seal on what only the two ends may read or write: blocks, receipts and the sender's last word.

A sealed message is a nonce, a body and a tag. With a key it is AES-256-GCM, under a key derived for that
transfer and purpose. Without one the body is plain and the tag is a hash, which catches accidents only.
"""

from collections.abc import Iterable
from itertools import repeat
from typing import TYPE_CHECKING, Literal

from blake3 import blake3

from occnet.coding.basis import allocate_symbols
from occnet.errors import MalformedError
from occnet.wire.header import NONCE_SIZE
from occnet.wire.keys import Key

if TYPE_CHECKING:
    from cryptography.hazmat.primitives.ciphers.aead import AESGCM

TAG_SIZE = 16
SEAL_SIZE = NONCE_SIZE + TAG_SIZE

Purpose = Literal[
    "block", "receipt", "end", "greeting", "forward record", "backward record", "one-way record"
]


class EndSeal:
    """Seals and opens one transfer's messages of one purpose."""

    def __init__(self, key: Key | None, transfer: int, purpose: Purpose) -> None:
        self._subject = transfer.to_bytes(8)
        self._cipher: AESGCM | None = None
        if key:
            # Imported here so that nodes without a key start sooner.
            from cryptography.exceptions import InvalidTag
            from cryptography.hazmat.primitives.ciphers import aead

            self._invalid = InvalidTag
            self._cipher = aead.AESGCM(key.derive(f"{purpose} seal", self._subject))

    def seal(self, nonce: bytes, body: bytes) -> bytes:
        if self._cipher:
            return nonce + self._cipher.encrypt(nonce, body, None)
        return bytes(self.seal_buffer(memoryview(bytearray(nonce + body + bytes(TAG_SIZE))), len(body)))

    def open(self, message: bytes) -> bytes:
        if self._cipher and len(message) >= SEAL_SIZE:
            try:
                return self._cipher.decrypt(message[:NONCE_SIZE], message[NONCE_SIZE:], None)
            except self._invalid:
                raise MalformedError("the seal is broken") from None
        plain = self.decrypt(memoryview(message))
        self.check_hash(plain, len(message) - SEAL_SIZE)
        return bytes(body_of(plain))

    def seal_all(self, nonces: list[bytes], bodies: list[bytes]) -> Iterable[bytes]:
        """Each without its nonce."""
        if self._cipher:
            return map(self._cipher.encrypt, nonces, bodies, repeat(None))
        return [self.seal(nonce, body)[NONCE_SIZE:] for nonce, body in zip(nonces, bodies, strict=True)]

    def open_all(self, nonces: list[bytes], messages: list[bytes]) -> list[bytes]:
        """Takes each without its nonce, and raises if any does not open."""
        if not self._cipher:
            return [self.open(nonce + message) for nonce, message in zip(nonces, messages, strict=True)]
        try:
            return list(map(self._cipher.decrypt, nonces, messages, repeat(None)))
        except (self._invalid, ValueError):  # the second for a nonce that is cut short
            raise MalformedError("the seal is broken") from None

    def seal_buffer(self, buffer: memoryview, head: int, tail: int = 0, clear: int = 0) -> memoryview:
        """Seal the message that follows `clear` bytes.

        Without a key this works in place, and the tag covers the body's first `head` and last `tail` bytes.
        """
        message = buffer[clear:]
        if not self._cipher:
            message[-TAG_SIZE:] = self._hash(message, head, tail)
            return buffer
        sealed = _buffer_like(buffer, clear + NONCE_SIZE)
        self._cipher.encrypt_into(message[:NONCE_SIZE], body_of(message), None, sealed[clear + NONCE_SIZE :])
        return sealed

    def decrypt(self, message: memoryview) -> memoryview:
        """The message with its body in plain. Follow with `check_hash`."""
        if len(message) < SEAL_SIZE:
            raise MalformedError("the message is too short for its seal")
        if not self._cipher:
            return message
        plain = _buffer_like(message, NONCE_SIZE)
        try:
            self._cipher.decrypt_into(message[:NONCE_SIZE], message[NONCE_SIZE:], None, body_of(plain))
        except self._invalid:
            raise MalformedError("the seal is broken") from None
        return plain

    def check_hash(self, message: memoryview, head: int, tail: int = 0) -> None:
        if not self._cipher and message[-TAG_SIZE:] != self._hash(message, head, tail):
            raise MalformedError("the seal is broken")

    def _hash(self, message: memoryview, head: int, tail: int) -> bytes:
        hashed = blake3(self._subject).update(message[: NONCE_SIZE + head])
        return hashed.update(message[-TAG_SIZE - tail : -TAG_SIZE]).digest(TAG_SIZE)


def body_of(message: memoryview) -> memoryview:
    return message[NONCE_SIZE:-TAG_SIZE]


def _buffer_like(message: memoryview, copied: int) -> memoryview:
    buffer = allocate_symbols(1, len(message)).reshape(-1).data
    buffer[:copied] = message[:copied]
    return buffer
