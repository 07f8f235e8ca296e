"""The seal on what only the two ends may read or write: blocks, receipts and the sender's last word.

A sealed message is a nonce, a body and a tag. With a key it is AES-256-GCM, under a key derived for that
transfer and purpose. Without one the body is plain and the tag is a hash, which catches accidents only.
"""

from typing import TYPE_CHECKING, Literal

from blake3 import blake3

from occnet.errors import MalformedError
from occnet.wire.header import NONCE_SIZE
from occnet.wire.keys import Key

if TYPE_CHECKING:
    from cryptography.hazmat.primitives.ciphers.aead import AESGCM

TAG_SIZE = 16
SEAL_SIZE = NONCE_SIZE + TAG_SIZE

Purpose = Literal["block", "receipt", "end"]


class EndSeal:
    def __init__(self, key: Key | None, transfer: int, purpose: Purpose) -> None:
        self._subject = transfer.to_bytes(8)
        self._cipher: AESGCM | None = None
        if key:
            # Imported here so that nodes without a key start sooner.
            from cryptography.hazmat.primitives.ciphers import aead

            self._cipher = aead.AESGCM(key.derive(f"{purpose} seal", self._subject))

    @property
    def keyed(self) -> bool:
        return self._cipher is not None

    def seal(self, nonce: bytes, body: bytes) -> bytes:
        message = memoryview(bytearray(nonce + body + bytes(TAG_SIZE)))
        self.seal_in_place(message, len(body))
        return bytes(message)

    def open(self, message: bytes) -> bytes:
        buffer = memoryview(bytearray(message))
        self.decrypt_in_place(buffer)
        self.check_hash(buffer, len(message) - SEAL_SIZE)
        return bytes(body_of(buffer))

    def seal_in_place(self, message: memoryview, hashed: int) -> None:
        """Without a key, the tag covers only the first `hashed` bytes of the body."""
        if self._cipher:
            self._cipher.encrypt_into(message[:NONCE_SIZE], body_of(message), None, message[NONCE_SIZE:])
        else:
            message[-TAG_SIZE:] = self._hash(message, hashed)

    def decrypt_in_place(self, message: memoryview) -> None:
        if len(message) < SEAL_SIZE:
            raise MalformedError("the message is too short for its seal")
        if self._cipher:
            from cryptography.exceptions import InvalidTag

            try:
                self._cipher.decrypt_into(message[:NONCE_SIZE], message[NONCE_SIZE:], None, body_of(message))
            except InvalidTag:
                raise MalformedError("the seal is broken") from None

    def check_hash(self, message: memoryview, hashed: int) -> None:
        if not self._cipher and message[-TAG_SIZE:] != self._hash(message, hashed):
            raise MalformedError("the seal is broken")

    def _hash(self, message: memoryview, hashed: int) -> bytes:
        return blake3(self._subject).update(message[: NONCE_SIZE + hashed]).digest(TAG_SIZE)


def body_of(message: memoryview) -> memoryview:
    return message[NONCE_SIZE:-TAG_SIZE]
