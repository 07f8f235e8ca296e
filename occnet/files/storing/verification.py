"""Hashes a stream's content as its gaps close, and compares it with the sender's digests.

A *span* is a stretch that is hashed from its start: each file in wire version 2, and the whole content in
version 1 or for a pipe. A *checkpoint* is the sender's digest of a span up to some position. The span
advances to a checkpoint once every byte before it is stored. Either way, each file ends up with a digest of
its own, by which delivery can check it on the disk.

Where a checkpoint fails, the origin of the bytes decides who is blamed: what was kept from an earlier attempt
first, then a file that was already there, and only then the line. The blamed bytes are forgotten. That is a
*setback*: the rest of the transfer goes on where it can, and the next attempt sends what is missing.
"""

import heapq
import os
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from blake3 import blake3

from occnet.errors import StaleCopyError, TransferError
from occnet.files.storing.bulk import WholeFile
from occnet.files.storing.content import Content, changed_here
from occnet.files.storing.layout import Slot
from occnet.files.storing.refusals import Refusals
from occnet.files.storing.sink import FAILED_VERIFICATION
from occnet.files.storing.survey import differs
from occnet.wire.end_to_end.records import Record, check_of

_MAX_CHECKPOINTS = 1 << 16
# Trying the whole content's digest means reading everything.
_MAX_TRIALS = 2

_DAMAGED = "what was kept from an earlier attempt has been damaged, or is out of date"


@dataclass(slots=True)
class _Span:
    """How far a span has been verified, and the state of its hashes there."""

    start: int
    position: int
    hash: blake3 = field(default_factory=blake3)
    file_hash: blake3 | None = None  # of the file at `position`, unless the span began with it
    checkpoints: list[tuple[int, bytes]] = field(default_factory=list)


class Verification:
    """With `patient`, a setback is noted; without, it is raised."""

    def __init__(
        self, content: Content, refusals: Refusals, *, per_file: bool, patient: bool, overwrite: bool
    ) -> None:
        self.digests: dict[Slot, bytes] = {}  # of the files that have been verified
        self.unverified = dict.fromkeys(content.layout.filled)
        self.setback: TransferError | None = None
        self._content = content
        self._patient = patient
        self._refusals = refusals
        # With one digest for all, a file that differs must be sent before the others can be verified.
        self._wants_differences = overwrite or (refusals.each_alone and not per_file)
        self._whole = None if per_file else _Span(content.layout.start, content.layout.start)
        self._spans: dict[Slot, _Span] = {}
        self._checkpoints = self._trials = 0

    def verified_to(self, slot: Slot) -> int:
        """Verified bytes are final: a second piece for the same place must not change them."""
        if slot not in self.unverified:
            return slot.stop
        span = self._whole or self._spans.get(slot)
        return max(slot.start, span.position) if span else slot.start

    def end_pipe(self, stream_size: int) -> None:
        (slot,) = self._content.layout.slots
        slot.stop, slot.size = stream_size, stream_size - slot.start
        if not slot.size:
            self.unverified.clear()

    def check_content(self, checkpoints: list[tuple[int, bytes]]) -> None:
        """Take checkpoints of the whole content."""
        assert self._whole
        for position, digest in checkpoints:
            if failed := self._advance(self._whole, position, digest, self._content.layout.stop):
                self._blame(*failed)

    def check_file(self, slot: Slot, position: int, digest: bytes, skips: Sequence[Record] = ()) -> None:
        """Take a checkpoint of one file, with the skips that led up to it."""
        if self._whole or slot not in self.unverified:
            return
        span = self._spans.setdefault(slot, _Span(slot.start, slot.start))
        failed = self._advance(span, position, digest, slot.stop)
        wrong = [skip for skip in skips if skip.stop > span.position and not self._matches(slot, skip)]
        for skip in wrong:
            if slot in self.unverified:
                self._blame_skip(slot, skip.start, skip.stop)
        if failed and not wrong:
            self._blame(*failed)

    def take_whole(self, files: Sequence[WholeFile]) -> None:
        """Verify and stage small files that follow each other, without the bookkeeping of spans."""
        if any(blake3(data).digest() != digest for _, data, digest in files):
            raise TransferError(FAILED_VERIFICATION)
        self._content.write_whole(files)
        for slot, _, digest in files:
            self.digests[slot] = digest
            self.unverified.pop(slot, None)
            self._spans.pop(slot, None)

    def withdraw(self, slot: Slot) -> None:
        if self.do_without(slot):
            self._content.withdrawn.append(slot)

    def do_without(self, slot: Slot) -> bool:
        """False if it is too late, or if the file's bytes are needed for the whole content's digest."""
        if slot not in self.unverified or self._whole:
            return False
        del self.unverified[slot]
        self._spans.pop(slot, None)
        self._content.do_without(slot)
        return True

    def check_what_was_kept(self, whole_digest: bytes | None) -> None:
        """Verify the files that this attempt has not reached, by digests that came in an earlier one.

        Files that are still without a digest can be verified together, if nothing at all is missing.
        """
        content, layout = self._content, self._content.layout
        for slot in list(self.unverified) if self._whole is None else ():
            digest = content.partial.digests.get(slot.stop)
            if digest and content.available.covers(slot.start, slot.stop):
                content.count_on(slot.start, slot.stop)
                self.check_file(slot, slot.stop, digest)
        if (
            self.unverified
            and whole_digest
            and self._trials < _MAX_TRIALS
            and content.available.covers(layout.start, layout.stop)
            and not content.unneeded
        ):
            self._trials += 1
            span = replace(self._whole) if self._whole else _Span(layout.start, layout.start)
            if self._hash_to(span, layout.stop, whole_digest):
                content.count_on(layout.start, layout.stop)

    def _advance(self, span: _Span, position: int, digest: bytes, end: int) -> tuple[int, int] | None:
        """Return the stretch that failed, if one did. Its checkpoint stays, for when it has come again."""
        if position == end or (position > span.position and self._checkpoints < _MAX_CHECKPOINTS):
            heapq.heappush(span.checkpoints, (position, digest))
            self._checkpoints += 1
        while span.checkpoints:
            stop, digest = span.checkpoints[0]
            if stop >= span.position:
                if not self._content.stored.covers(span.position, stop):
                    break
                if not self._hash_to(span, stop, digest):
                    return span.position, stop
            heapq.heappop(span.checkpoints)
            self._checkpoints -= 1
        return None

    def _hash_to(self, span: _Span, stop: int, digest: bytes) -> bool:
        """Nothing changes unless the digest matches."""
        content, ended = self._content, {}
        hashed, file_hash = span.hash.copy(), span.file_hash and span.file_hash.copy()
        # A pipe's end may be learnt when all its bytes have been hashed, so this starts a byte early.
        for slot in content.layout.slots_in(max(span.start, span.position - 1), stop):
            if slot.start >= span.position:
                file_hash = None if slot.start == span.start else blake3()
            for data in content.read(slot, max(slot.start, span.position), min(slot.stop, stop)):
                hashed.update(data)
                if file_hash:
                    file_hash.update(data)
                content.progress()
            if slot.stop <= stop:
                ended[slot] = (file_hash or hashed).digest()
        if hashed.digest() != digest:
            return False
        span.position, span.hash, span.file_hash = stop, hashed, file_hash
        self.digests |= ended
        for slot in ended:
            self.unverified.pop(slot, None)
            self._spans.pop(slot, None)
        return True

    def _matches(self, slot: Slot, skip: Record) -> bool:
        hashed = blake3()
        for data in self._content.read(slot, skip.start, skip.stop):
            hashed.update(data)
        return check_of(hashed) == skip.value

    def _blame_skip(self, slot: Slot, start: int, stop: int) -> None:
        content = self._content
        if content.partial.have.within(start, stop):
            content.drop(start, stop)
            content.reject(start, stop)
            self._set_back(StaleCopyError(_DAMAGED))
        else:
            self._blame_existing(slot, slot.entry.path, [(start, stop)])

    def _blame(self, start: int, stop: int) -> None:
        content, have = self._content, self._content.partial.have
        if have.count(start, stop) > content.fresh.count(start, stop):
            # If this ends the attempt, a further fault in what was kept must not end the next one too.
            for gap in content.fresh.gaps(start, stop if self._patient else content.layout.stop):
                content.drop(*gap)
            self._set_back(StaleCopyError(_DAMAGED))
        elif reused := have.gaps(start, stop):
            suspects = [slot for gap in reused for slot in content.layout.slots_in(*gap)]
            touched = [slot for slot in suspects if not content.survey.has_same_time(slot)]
            likeliest, *others = dict.fromkeys(touched or suspects)
            if self._whole and self._wants_differences:
                content.partial.note_distrust(1 if touched else 2)
            name = likeliest.entry.path + b" (or a file beside it)" * bool(others)
            self._blame_existing(likeliest, name, reused, all(map(content.survey.is_there, suspects)))
        else:
            altered = content.is_in_hand(start, stop)
            content.drop(start, stop)
            if altered:
                raise TransferError(FAILED_VERIFICATION)
            self._set_back(StaleCopyError(f"{FAILED_VERIFICATION}, or on the receiver's disk"))

    def _blame_existing(
        self, slot: Slot, name: bytes, stretches: list[tuple[int, int]], others_are_there: bool = True
    ) -> None:
        for stretch in stretches:
            self._content.reject(*stretch)
        if not (others_are_there and self._content.survey.is_there(slot)):
            self._set_back(changed_here(slot))
        elif self._wants_differences:
            self._set_back(StaleCopyError(f"its copy of {os.fsdecode(name)} differs"))
        else:
            self._refusals.add(slot.entry.path, differs(name))
            self.do_without(slot)

    def _set_back(self, error: TransferError) -> None:
        if not self._patient:
            raise error
        self.setback = self.setback or error
