"""Numbers that take only the bytes that they need (unsigned LEB128), and a reader of fields."""

from occnet.errors import MalformedError

_MORE = 0x80
_MOST_BITS = 63


def pack_varints(*numbers: int) -> bytes:
    packed = bytearray()
    for number in numbers:
        while number >= _MORE:
            packed.append(number & 0x7F | _MORE)
            number >>= 7
        packed.append(number)
    return bytes(packed)


def pack_section(kind: int, body: bytes) -> bytes:
    """A type, a length and the body. An empty one is left out."""
    return pack_varints(kind, len(body)) + body if body else b""


class Reader:
    """Takes fields off the front of some bytes. `what` names those in the error if they run out."""

    def __init__(self, data: bytes, what: str, start: int = 0) -> None:
        self._data = data
        self._what = what
        self._at = start

    @property
    def is_over(self) -> bool:
        return self._at >= len(self._data)

    def take(self, size: int) -> bytes:
        self._at += size
        if self._at > len(self._data):
            raise MalformedError(f"{self._what} is cut short")
        return self._data[self._at - size : self._at]

    def sections(self) -> dict[int, bytes]:
        """All that is left, by type."""
        sections = {}
        while not self.is_over:
            kind, size = self.varints(2)
            sections[kind] = self.take(size)
        return sections

    def varints(self, count: int) -> list[int]:
        data, at, numbers = self._data, self._at, []
        try:
            for _ in range(count):
                number = shift = 0
                while (byte := data[at]) >= _MORE:
                    number |= (byte - _MORE) << shift
                    at, shift = at + 1, shift + 7
                    if shift >= _MOST_BITS:
                        raise MalformedError(f"{self._what} has a number that is too long")
                numbers.append(number | byte << shift)
                at += 1
        except IndexError:
            raise MalformedError(f"{self._what} is cut short") from None
        self._at = at
        return numbers
