"""What the operator allows a receiver to do in its folder."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Policy:
    """The options of `occnet recv` that have the same names."""

    overwrite: bool = False
    backup: bool = False
    salvage: bool = False
    max_size: int | None = None
