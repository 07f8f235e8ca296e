"""Gives a testbed's nodes a key."""

import secrets
from pathlib import Path
from typing import Any

from occnet.wire.keys import Key


def with_new_key(folder: Path, *flags: str) -> dict[str, Any]:
    """Options for a `Line` or `Network`. The key and the receiver's journal are kept under `folder`."""
    (own := folder / f"keyed-{secrets.token_hex(4)}").mkdir()
    Key.generate().save(own / "key")
    return {"flags": ["--key", own / "key", *flags], "recv_flags": ["--state-dir", own]}
