"""The two levels of key, and the file that holds one.

The relays' key is derived one way from the endpoints' key. Every key that touches a packet is derived
from one of these in turn, with BLAKE3's key derivation.
"""

import os
import re
from codecs import BOM_UTF16_BE, BOM_UTF16_LE
from dataclasses import dataclass, field
from pathlib import Path
from typing import Self

from blake3 import blake3

from occnet.errors import UsageError

_FORMAT_VERSION = 1
_SECRET_SIZE = 32
_LONGEST_FILE = 4096


@dataclass(frozen=True)
class Key:
    """An endpoint key, which opens content, or the relay key derived from it, which only checks packets."""

    secret: bytes = field(repr=False)
    is_endpoint: bool

    @classmethod
    def generate(cls) -> Self:
        return cls(os.urandom(_SECRET_SIZE), is_endpoint=True)

    @classmethod
    def load(cls, path: Path) -> Self:
        try:
            with path.open("rb") as file:
                raw = file.read(_LONGEST_FILE)
        except OSError as error:
            raise UsageError(f"cannot read the key {path}: {error.strerror}") from None
        text = raw.decode("utf-16" if raw[:2] in (BOM_UTF16_LE, BOM_UTF16_BE) else "utf-8-sig", "replace")
        heading = re.match(r"\s*occnet-key-v(\d{1,6})\s", text)
        if heading and int(heading[1]) != _FORMAT_VERSION:
            raise UsageError(f"{path} is a key of format {heading[1]}, which needs a newer occnet")
        body = heading and re.fullmatch(r"\s*(endpoint|relay)\s+([0-9a-fA-F]{64})\s*", text[heading.end() :])
        if not body:
            raise UsageError(f"{path} is not an occnet key; `occnet keygen FILE` makes one")
        return cls(bytes.fromhex(body[2]), is_endpoint=body[1] == "endpoint")

    def save(self, path: Path) -> None:
        """Write a new file that only its owner can read."""
        level = "endpoint" if self.is_endpoint else "relay"
        try:
            with open(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "w") as file:
                file.write(f"occnet-key-v{_FORMAT_VERSION} {level} {self.secret.hex()}\n")
                file.flush()
                os.fsync(file.fileno())
        except FileExistsError:
            raise UsageError(f"{path} exists, and a key is never overwritten") from None
        except OSError as error:
            raise UsageError(f"cannot write the key {path}: {error.strerror}") from None

    def for_relays(self) -> "Key":
        return Key(self.derive("relay key"), is_endpoint=False) if self.is_endpoint else self

    @property
    def fingerprint(self) -> str:
        """Safe to show, and the same for an endpoints' key and its relays' key."""
        return self.for_relays().derive("fingerprint")[:8].hex()

    def derive(self, purpose: str, subject: bytes = b"") -> bytes:
        return blake3(self.secret + subject, derive_key_context=f"occnet v1 {purpose}").digest()
