"""Stores pieces in any order, across attempts, and verifies them as the gaps close.

Each piece brings the digest of all content up to its end. The sink hashes its unbroken prefix as that
grows, from the piece in hand where it can and from the disk where it must, and compares at every such
checkpoint. Bytes come from three places: this attempt, an earlier one, or a file that was already there.
Which of them a failed stretch held decides what the failure means.
"""

import heapq
import os
from collections.abc import Iterator
from contextlib import contextmanager

from blake3 import blake3

from occnet.errors import StaleCopyError, TransferError
from occnet.files.ranges import RangeSet
from occnet.files.storing.delivery import Delivery
from occnet.files.storing.partial import Partial
from occnet.files.storing.sink import ENDLESS, FAILED_VERIFICATION, Admit, Sink
from occnet.files.storing.staging import RefusedError, Staging, differs, read_at, write_at
from occnet.files.storing.tree import Tree
from occnet.files.trouble import trying_to
from occnet.units import format_size
from occnet.wire.manifest import manifest_matches
from occnet.wire.piece import DIGEST_SIZE, Piece

# Holds the manifest, and content that comes before the manifest is whole, each at its place in the stream.
_SPOOL = "spool"

_MAX_CHECKPOINTS = 1 << 16
_MAX_STRETCHES = 1 << 16
_STRETCHES_OFFERED = 256


class FolderSink(Sink):
    ordered = False

    def __init__(
        self,
        out: int,
        first: Piece,
        *,
        overwrite: bool,
        max_size: int | None,
        admit: Admit | None,
        one_way: bool,
    ) -> None:
        super().__init__(first, max_size, admit)
        self._overwrite = overwrite
        self._out = out  # ours to close
        self._tree = Tree(out)
        with trying_to("write in", "the receiver's folder"):
            self._partial = Partial(out, first.stream_id)
        self._worth_keeping = first.stream_size is not None
        self._staging: Staging | None = None
        self._fresh = RangeSet()  # received in this attempt
        self._reusable = RangeSet()  # in files that were already there
        self._available = RangeSet(self._partial.have)
        self._vouched = 0  # the sender has skipped to here, so reusable bytes below it will not come
        self._hash = blake3()
        self._verified = self._manifest_size
        self._checkpoints: list[tuple[int, bytes]] = []
        self._final: tuple[int, bytes] | None = None
        # With feedback the sender must get to the end itself. One-way, an earlier attempt's end will do.
        if one_way and first.stream_size and len(self._partial.final_digest) == DIGEST_SIZE:
            self._note_end(first.stream_size, self._partial.final_digest)

    def store(self, piece: Piece) -> None:
        with self._keeping_nothing_if_refused():
            self._check(piece)
            if len(self._available) > _MAX_STRETCHES + len(self._entries):
                raise RefusedError("the transfer has arrived in too many separate parts")
            with trying_to("write", self.name or "the resume state"):
                self._write(piece)
                if self._staging is None and self._partial.have.reach(0) >= self._manifest_size:
                    self._begin()
                if piece.last:
                    self._partial.note_final_digest(piece.content_digest)
                    self._note_end(piece.end, piece.content_digest)
                elif piece.end > self._verified and len(self._checkpoints) < _MAX_CHECKPOINTS:
                    heapq.heappush(self._checkpoints, (piece.end, piece.content_digest))
                if self._staging:
                    self._verify(self._staging, piece)
        self._take_stock(piece)

    def commit(self) -> bytes:
        assert self._staging and self._final, "only a complete transfer is committed"  # noqa: PT018
        delivery = Delivery(self._staging, self._partial, self._tree, self._overwrite, self._final[0])
        with self._keeping_nothing_if_refused():
            delivery.prepare()
        self._ask_admission()
        delivery.move_in()
        self._worth_keeping = False
        self.abandon()
        return self._final[1]

    def abandon(self) -> None:
        self._tree.close()
        if self._worth_keeping and self._partial.have:
            self._partial.close()
        else:
            self._partial.remove()
        os.close(self._out)

    @contextmanager
    def _keeping_nothing_if_refused(self) -> Iterator[None]:
        try:
            yield
        except RefusedError:
            self._worth_keeping = False
            raise

    @contextmanager
    def _spool(self) -> Iterator[int]:
        descriptor = os.open(
            _SPOOL, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o600, dir_fd=self._partial.folder
        )
        try:
            yield descriptor
        finally:
            os.close(descriptor)

    def _write(self, piece: Piece) -> None:
        if self._staging is None and self._partial.placed:
            self._begin()
        if not piece.data:
            self._vouched = max(self._vouched, piece.offset)
            return
        # Verified bytes are final: a second piece for the same place must not change them.
        start = max(piece.offset, self._verified) if self._staging else piece.offset
        if self._staging:
            self._staging.write(start, piece.data[start - piece.offset :])
        else:
            with self._spool() as spool:
                write_at(spool, piece.data, start)
        self._partial.note_have(start, piece.end)
        self._fresh.add(start, piece.end)
        self._available.add(start, piece.end)

    def _begin(self) -> None:
        """The manifest is whole: look at what is there, and give each entry a staged file of its own."""
        partial = self._partial
        with self._spool() as spool:
            manifest = b"".join(read_at(spool, 0, self._manifest_size))
            self._check_manifest(manifest)
            staging = Staging(self._entries, self._manifest_size, partial, self._tree, self._overwrite)
            if not partial.placed:
                for start, stop in partial.have.within(self._manifest_size, ENDLESS):
                    for data in read_at(spool, start, stop):
                        staging.write(start, memoryview(data))
                        start += len(data)
                partial.note_placed()
                os.ftruncate(spool, self._manifest_size)
        # An attempt that was killed while delivering has moved some staged files away.
        present = set(map(os.fsencode, os.listdir(partial.folder)))
        for slot in staging.slots:
            if slot.staged_name not in present and partial.have.within(slot.start, slot.stop):
                partial.note_dropped(slot.start, slot.stop)
        self._reusable = staging.reusable(partial.distrust)
        self._available = RangeSet([*partial.have, *self._reusable])
        self._staging = staging
        self._check_space()

    def _check_manifest(self, manifest: bytes) -> None:
        """The stream id ends in the manifest's hash, which guards it as the digest does the content."""
        try:
            if not manifest_matches(self._stream[0], manifest):
                raise StaleCopyError("the list of names that was kept has been damaged")
            self._learn(manifest)
        except TransferError:
            self._worth_keeping = False
            raise

    def _check_space(self) -> None:
        volume = os.fstatvfs(self._partial.folder)
        free = (volume.f_bavail if os.geteuid() else volume.f_bfree) * volume.f_frsize
        needed = (self.total_bytes or 0) - self._available.count(self._manifest_size, ENDLESS)
        if volume.f_blocks and needed > free:
            raise TransferError(
                f"no space left for {self.name}: {format_size(needed)} needed, {format_size(free)} free"
            )

    def _note_end(self, size: int, digest: bytes) -> None:
        self._final = size, digest
        self.total_bytes = size - self._manifest_size
        heapq.heappush(self._checkpoints, self._final)

    def _verify(self, staging: Staging, piece: Piece) -> None:
        have = self._partial.have
        while self._checkpoints:
            stop, digest = self._checkpoints[0]
            start = self._verified
            gaps = have.gaps(start, stop)
            if gaps and (gaps[-1][1] > self._vouched or self._available.reach(start) < stop):
                return
            heapq.heappop(self._checkpoints)
            if stop < start:
                continue
            if piece.offset <= start and stop <= piece.end:
                self._hash.update(piece.data[start - piece.offset : stop - piece.offset])
            else:
                for stretch in sorted(have.within(start, stop) + gaps):
                    for data in staging.read(*stretch, staged=have.reach(stretch[0]) > stretch[0]):
                        self._hash.update(data)
            if self._hash.digest() != digest:
                raise self._mismatch(staging, start, stop, gaps)
            self._verified = stop
            self.complete = self._final == (stop, digest)

    def _mismatch(
        self, staging: Staging, start: int, stop: int, reused: list[tuple[int, int]]
    ) -> TransferError:
        partial = self._partial
        if partial.have.count(start, stop) > self._fresh.count(start, stop):
            for stretch in self._fresh.gaps(start, ENDLESS):
                partial.note_dropped(*stretch)
            return StaleCopyError("what was kept from an earlier attempt has been damaged")
        if not reused:
            partial.note_dropped(start, stop)
            return TransferError(FAILED_VERIFICATION)
        suspects = [slot for stretch in reused for slot in staging.slots_in(*stretch)]
        touched = [slot for slot in suspects if not slot.same_time]
        likeliest = (touched or suspects)[0].entry.path
        if not self._overwrite:
            return differs(likeliest + (b" (or a file beside it)" if len(touched or suspects) > 1 else b""))
        partial.note_distrust(1 if touched else 2)
        return StaleCopyError(f"{os.fsdecode(likeliest)} has the right size but other content")

    def _take_stock(self, piece: Piece) -> None:
        start, have = self._manifest_size, self._partial.have
        skipped = sum(self._reusable.count(*gap) for gap in have.gaps(start, self._vouched))
        self.stored_bytes = have.count(start, ENDLESS) + skipped
        self.reused_bytes = self.stored_bytes - self._fresh.count(start, ENDLESS)
        self.held = tuple(self._available.within(piece.end, ENDLESS)[:_STRETCHES_OFFERED])
