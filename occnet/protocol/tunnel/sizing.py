"""How large a session's records may be. No relay can cut one, so it must fit the narrowest link.

A session starts with records that fit the smallest IPv6 link. While it carries bulk it tries a larger size
with a probe that is sent once and may be lost, as RFC 8899 has it. So a path that drops large packets costs
nothing.
"""

from occnet.protocol.node import NEVER

SAFE_PAYLOAD = 1232

_BYTES_TO_A_PROBE = 16 << 10
_BACKOFF = 1.3
_FIRST_WAIT, _LONGEST_WAIT = 0.02, 60.0


class RecordSize:
    """`size` is known to fit, and `ceiling` is the most that might."""

    def __init__(self, safe: int, ceiling: int | None) -> None:
        self.ceiling = ceiling or safe
        self.size = min(safe, self.ceiling)
        self._is_told = ceiling is not None  # an exit has to wait for the entry's word
        self._bytes = 0
        self._wait, self._due = _FIRST_WAIT, -NEVER

    def lower_ceiling(self, ceiling: int) -> bool:
        """Whether that is news."""
        is_lower = ceiling < self.ceiling
        self.ceiling = min(self.ceiling, ceiling) if self._is_told else ceiling
        self._is_told = True
        self.size = min(self.size, ceiling)
        return is_lower

    def confirm(self, size: int) -> None:
        self.size = max(self.size, min(size, self.ceiling))

    def wants_probe(self, sent_bytes: int, now: float) -> bool:
        self._bytes += sent_bytes
        if self.size >= self.ceiling or self._bytes < _BYTES_TO_A_PROBE or now < self._due:
            return False
        self._bytes, self._due = 0, now + self._wait
        self._wait = min(_LONGEST_WAIT, self._wait * _BACKOFF)
        return True
