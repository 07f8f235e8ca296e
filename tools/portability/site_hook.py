"""Run as Python starts: gives Debian's older `cryptography` the two newer methods that occnet calls."""

from typing import Any

from cryptography.hazmat.primitives.ciphers import aead

_Plain = aead.AESGCM


class _WithBuffers:
    def __init__(self, key: bytes) -> None:
        cipher = _Plain(key)
        self.encrypt, self.decrypt = cipher.encrypt, cipher.decrypt

    def encrypt_into(self, nonce: Any, data: Any, associated: Any, buffer: Any) -> None:
        memoryview(buffer)[:] = self.encrypt(nonce, data, associated)

    def decrypt_into(self, nonce: Any, data: Any, associated: Any, buffer: Any) -> None:
        memoryview(buffer)[:] = self.decrypt(nonce, data, associated)


if not hasattr(_Plain, "encrypt_into"):
    vars(aead)["AESGCM"] = _WithBuffers
