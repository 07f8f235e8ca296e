"""Deadlines with names, kept in one table, so that none can be left out of a node's next deadline."""

from enum import Enum
from typing import Generic, TypeVar

from occnet.protocol.node import NEVER

T = TypeVar("T", bound=Enum)


class Timers(Generic[T]):
    """Its owner names the timers in an enum, and says there what each is for."""

    def __init__(self) -> None:
        self._due: dict[T, float] = {}

    def __getitem__(self, timer: T) -> float:
        """When it is due; NEVER if it is not running."""
        return self._due.get(timer, NEVER)

    def __contains__(self, timer: T) -> bool:
        return self[timer] < NEVER

    def set(self, timer: T, when: float) -> None:
        self._due[timer] = when

    def set_by(self, timer: T, when: float) -> None:
        """Start it, or bring it forward. One that is due sooner stays as it is."""
        self._due[timer] = min(self[timer], when)

    def stop(self, timer: T) -> None:
        self._due.pop(timer, None)

    def expire(self, timer: T, now: float) -> bool:
        """Whether it is due. If so, it stops."""
        is_due = now >= self[timer]
        if is_due:
            del self._due[timer]
        return is_due

    def deadline(self) -> float:
        return min(self._due.values(), default=NEVER)
