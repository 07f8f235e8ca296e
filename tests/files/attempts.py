"""Takes real blocks from a packer to an unpacker, with no network between them."""

import os

from occnet.daemon.receive.unpacker import Unpacker
from occnet.daemon.send.packer import Packer
from occnet.errors import StaleCopyError
from occnet.files.reading.source import open_source
from occnet.files.storing.destination import Destination
from occnet.protocol.sender.base import Request
from occnet.wire.versions import LATEST_VERSION

SYMBOL = 1000


class Attempt:
    """One attempt to send `path`. A sender with feedback hears of each block before it packs the next."""

    def __init__(
        self, path, out, *, one_way=False, version=LATEST_VERSION, k=16, rate=1e6, compress=True, **options
    ):
        self.source = open_source((path,), None, print, keep_going=options.pop("keep_going", False))
        self.packer = Packer(
            self.source,
            None,
            1,
            SYMBOL,
            discard=False,
            rounds=options.pop("rounds", 1),
            started_ns=0,
            version=version,
            one_way=one_way,
            compress=compress,
        )
        self.unpacker = Unpacker(None, 1, one_way, version)
        self._admit = options.pop("admit", None)
        self.destination = Destination(out, **{"overwrite": False, "max_size": None} | options)
        self.progress = self.digest = None
        self.sent = 0  # bytes of blocks
        self.has_ended = False  # at the sender
        self._one_way, self._request = one_way, Request(0, k, rate=rate)

    def pack(self):
        held = self.progress.held if self.progress and not self._one_way else ()
        number, block = self._request.number, self.packer.pack(self._request._replace(held=held))
        self._request = self._request._replace(number=number + 1)
        self.sent += block.symbols.size
        self.has_ended = block.last
        return number, block.symbols

    def pack_all(self):
        blocks = []
        while not self.has_ended:
            blocks.append(self.pack())
        return blocks

    def store(self, number, symbols):
        piece = self.unpacker.open(number, symbols).piece
        if not self.unpacker.sink:
            self.unpacker.begin(piece, self.destination, self._admit)
        self.progress = self.unpacker.store(piece)

    @property
    def is_complete(self):
        return bool(self.progress and self.progress.complete)

    def advance(self, blocks=1 << 30):
        """Go on for so many blocks, but not as far as the commit."""
        while blocks and not (self.has_ended or self.is_complete):
            self.store(*self.pack())
            blocks -= 1
        return self

    def finish(self):
        try:
            self.advance()
            self.digest, self.progress = self.unpacker.commit()
        finally:
            self.close()
        return self

    def close(self, salvage=False):
        self.source.close()
        return self.unpacker.close(salvage)


def send(path, out, **options):
    """With the further attempts that a sender makes by itself. Returns the bytes that they all sent."""
    sent = 0
    for retries_left in reversed(range(4)):
        attempt = Attempt(path, out, **options)
        try:
            return sent + attempt.finish().sent
        except StaleCopyError:
            sent += attempt.sent
            if not retries_left:
                raise
    raise AssertionError


def send_one_way(path, out, lose, *, salvage=False, **options):
    """`lose` is the stretch of the blocks that is lost, in shares. Returns True, or what was salvaged."""
    attempt = Attempt(path, out, one_way=True, **options)
    blocks = attempt.pack_all()
    del blocks[round(lose[0] * len(blocks)) : round(lose[1] * len(blocks))]
    for block in blocks:
        attempt.store(*block)
        if attempt.is_complete:
            return bool(attempt.finish())
    return attempt.close(salvage)


def text(size, seed=0):
    """Compresses to about a third."""
    return b"".join(b"%d sent %d bytes\n" % (seed + n, n * n % 9973) for n in range(size // 14 + 1))[:size]


def write_files(folder, count, size):
    folder.mkdir(parents=True, exist_ok=True)
    for number in range(count):
        (folder / f"{number:04}").write_bytes(os.urandom(size))
    return folder


def contents(root):
    """Of each regular file, leaving out the receiver's own folder."""
    found = {}
    for folder, folders, names in os.walk(root):
        folders[:] = set(folders) - {".occnet-partial"}
        for name in names:
            with open(path := f"{folder}/{name}", "rb", buffering=0) as file:
                found[path[len(str(root)) + 1 :]] = file.read()
    return found
