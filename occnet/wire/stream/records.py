"""What only a tunnel's two ends can read: records, and the greetings that agree on a key for them.

With feedback, the exit answers the entry's *hello* with a *welcome* that holds a session id. It has just
drawn that id, and the records' keys depend on it, so no recording can pass. One-way, the keys depend on the
tunnel's id, each record says when its tunnel began, and the exit keeps a journal.
"""

import struct
from contextlib import suppress
from enum import IntEnum
from operator import add
from typing import NamedTuple

from blake3 import blake3

from occnet.errors import MalformedError
from occnet.wire.end_seal import TAG_SIZE, EndSeal
from occnet.wire.keys import Key

_NUMBER_SIZE = 6
_SALT_SIZE = 6
_TRACK_SHIFT = 8 * _NUMBER_SIZE - 2
_NUMBER_MASK = (1 << _TRACK_SHIFT) - 1

_GREETING = struct.Struct(">BBQ")
_DIGEST_SIZE = 16

# What an end knows beyond the first tunnels, which sent no revision: released windows, and the latency.
REVISION = b"\x01"


class Track(IntEnum):
    """A series of record numbers. Those of the first two are acknowledged, and travel in the like lane."""

    PROMPT = 0
    BULK = 1
    CASUAL = 2  # never sent again
    GREETING = 3


_TRACKS = tuple(Track)
_GREETING_MARK = bytes([Track.GREETING << 6])


class Transport(IntEnum):
    """What a tunnel carries."""

    TCP = 0
    UDP = 1


class GreetingKind(IntEnum):
    """What a greeting says."""

    HELLO = 0
    WELCOME = 1  # its value is the session's id
    UNKNOWN = 2  # a record came for no session; its value is 0


class Greeting(NamedTuple):
    """A parsed greeting."""

    word: GreetingKind
    transport: Transport
    value: int = 0
    detail: bytes = b""  # with UNKNOWN the digest of that record, and otherwise its sender's revision


class OpenedRecords(NamedTuple):
    """Some records of one track."""

    track: Track
    numbers: list[int]
    bodies: list[bytes]


class RecordSeal:
    """Seals or opens the records of one direction. A nonce is a salt and the record's number."""

    def __init__(self, seal: EndSeal, salt: bytes, shows_salt: bool) -> None:
        self._seal = seal
        self._salt = salt
        self._shown = salt if shows_salt else b""
        self.overhead = _NUMBER_SIZE + len(self._shown) + TAG_SIZE

    @classmethod
    def of_session(cls, key: Key | None, tunnel: int, session: int, backward: bool) -> "RecordSeal":
        seal = EndSeal(key, session, "backward record" if backward else "forward record")
        return cls(seal, tunnel.to_bytes(8)[-_SALT_SIZE:], shows_salt=False)

    @classmethod
    def one_way(cls, key: Key | None, tunnel: int, started_ms: int) -> "RecordSeal":
        return cls(EndSeal(key, tunnel, "one-way record"), started_ms.to_bytes(_SALT_SIZE), shows_salt=True)

    def seal_all(self, track: Track, first: int, bodies: list[bytes]) -> list[bytes]:
        start, salt = track << _TRACK_SHIFT | first, self._salt
        heads = [head.to_bytes(_NUMBER_SIZE) for head in range(start, start + len(bodies))]
        nonces = [head + salt for head in heads]
        return list(map(add, nonces if self._shown else heads, self._seal.seal_all(nonces, bodies)))

    def open(self, record: bytes) -> tuple[Track, int, bytes]:
        head = record[:_NUMBER_SIZE]
        if self._shown and not record.startswith(self._shown, _NUMBER_SIZE):
            raise MalformedError("the record names another start")
        body = self._seal.open(record if self._shown else head + self._salt + record[_NUMBER_SIZE:])
        number = int.from_bytes(head)
        return _TRACKS[number >> _TRACK_SHIFT], number & _NUMBER_MASK, body

    def open_all(self, records: list[bytes]) -> tuple[list[OpenedRecords], list[bytes]]:
        """For a session. Also returns those that do not open. Prompt ones come singly."""
        heads, salt = [record[:_NUMBER_SIZE] for record in records], self._salt
        numbers = list(map(int.from_bytes, heads))
        track = min(numbers, default=0) >> _TRACK_SHIFT
        if len(records) == 1 or Track.PROMPT < track == max(numbers) >> _TRACK_SHIFT:
            with suppress(MalformedError):
                sealed = [record[_NUMBER_SIZE:] for record in records]
                bodies = self._seal.open_all([head + salt for head in heads], sealed)
                return [OpenedRecords(_TRACKS[track], [each & _NUMBER_MASK for each in numbers], bodies)], []
        if len(records) < 2:
            return [], records
        results = [self.open_all([record]) for record in records]
        return [each for opened, _ in results for each in opened], [
            each for _, rest in results for each in rest
        ]


class SessionSeals(NamedTuple):
    """One end's seals for the two directions of a session."""

    sending: RecordSeal
    receiving: RecordSeal

    @classmethod
    def of(cls, key: Key | None, tunnel: int, session: int, backward: bool) -> "SessionSeals":
        return cls(*(RecordSeal.of_session(key, tunnel, session, way) for way in (backward, not backward)))


def started_ms_of(record: bytes) -> int:
    """When a one-way record says that its tunnel began. Believe it once the record has opened."""
    return int.from_bytes(record[_NUMBER_SIZE : _NUMBER_SIZE + _SALT_SIZE])


def digest_of(record: bytes) -> bytes:
    return blake3(record).digest(_DIGEST_SIZE)


def is_greeting(record: bytes) -> bool:
    return record[:1] == _GREETING_MARK


def seal_greeting(key: Key | None, tunnel: int, nonce: bytes, greeting: Greeting) -> bytes:
    body = _GREETING.pack(greeting.word, greeting.transport, greeting.value) + greeting.detail
    return _GREETING_MARK + EndSeal(key, tunnel, "greeting").seal(nonce, body)


def open_greeting(key: Key | None, tunnel: int, record: bytes) -> Greeting:
    body = EndSeal(key, tunnel, "greeting").open(record[1:])
    try:
        word, transport, value = _GREETING.unpack(body[: _GREETING.size])
        return Greeting(
            GreetingKind(word), Transport(transport), value, body[_GREETING.size :][:_DIGEST_SIZE]
        )
    except (struct.error, ValueError):
        raise MalformedError("the greeting is unknown") from None
