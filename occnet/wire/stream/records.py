"""What only a tunnel's two ends can read: records, and the greetings that agree on a key for them.

With feedback, the exit answers the entry's *hello* with a *welcome* that holds a session id. It has just
drawn that id, and the records' keys depend on it, so no recording can pass. One-way, the keys depend on the
tunnel's id, each record says when its tunnel began, and the exit keeps a journal.
"""

import struct
from enum import IntEnum
from typing import NamedTuple

from blake3 import blake3

from occnet.errors import MalformedError
from occnet.wire.end_seal import TAG_SIZE, EndSeal
from occnet.wire.keys import Key

_NUMBER_SIZE = 6
_SALT_SIZE = 6
_TRACK_SHIFT = 8 * _NUMBER_SIZE - 2

_GREETING = struct.Struct(">BBQ")
_DIGEST_SIZE = 16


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
    UNKNOWN = 2  # a record came for no session; its value is for how many ms the exit has forgotten none


class Greeting(NamedTuple):
    """A parsed greeting."""

    word: GreetingKind
    transport: Transport
    value: int = 0
    about: bytes = b""  # with UNKNOWN, the digest of that record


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

    def seal(self, track: Track, number: int, body: bytes) -> bytes:
        head = (track << _TRACK_SHIFT | number).to_bytes(_NUMBER_SIZE)
        sealed = self._seal.seal(head + self._salt, body)
        return sealed if self._shown else head + sealed[_NUMBER_SIZE + _SALT_SIZE :]

    def open(self, record: bytes) -> tuple[Track, int, bytes]:
        head = record[:_NUMBER_SIZE]
        body = self._seal.open(record if self._shown else head + self._salt + record[_NUMBER_SIZE:])
        if not record.startswith(self._shown, _NUMBER_SIZE):
            raise MalformedError("the record names another start")
        track, number = divmod(int.from_bytes(head), 1 << _TRACK_SHIFT)
        return _TRACKS[track], number, body


def started_ms_of(record: bytes) -> int:
    """When a one-way record says that its tunnel began. Believe it once the record has opened."""
    return int.from_bytes(record[_NUMBER_SIZE : _NUMBER_SIZE + _SALT_SIZE])


def digest_of(record: bytes) -> bytes:
    return blake3(record).digest(_DIGEST_SIZE)


def is_greeting(record: bytes) -> bool:
    return record[:1] == _GREETING_MARK


def seal_greeting(key: Key | None, tunnel: int, nonce: bytes, greeting: Greeting) -> bytes:
    body = _GREETING.pack(greeting.word, greeting.transport, greeting.value) + greeting.about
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
