"""Stores one transfer's pieces in a folder: in any order, and across attempts.

Until the manifest is whole, nobody knows which file a byte belongs to, so everything goes into the spool.
Then the sink looks at what is there, moves the spooled content into staged files, and from there on stages
and verifies each piece as it comes. It is complete when every file is verified or withdrawn, and the end of
the stream is known. If the whole stream has gone by and it is not, the attempt has failed.
"""

import os
import threading
from bisect import bisect_right
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager, suppress

from occnet.errors import RefusedError, StaleCopyError, TransferError
from occnet.files.homes import is_home_of
from occnet.files.storing.adoption import Adoption
from occnet.files.storing.content import Content, WholeFile
from occnet.files.storing.delivery import Delivery
from occnet.files.storing.layout import Slot, StreamLayout
from occnet.files.storing.partial import WHOLE, Partial
from occnet.files.storing.sink import CONTRADICTION, Admit, Salvaged, Sink
from occnet.files.storing.staging import WORTH_GUARDING, Spool
from occnet.files.storing.survey import Survey
from occnet.files.storing.tree import Tree
from occnet.files.storing.verification import Verification
from occnet.files.storing.volume import check_entries, check_space
from occnet.files.trouble import trying_to
from occnet.limits import MAX_ENTRIES
from occnet.ranges import RangeSet
from occnet.wire.end_to_end.manifest import EntryKind, manifest_matches
from occnet.wire.end_to_end.piece import Piece
from occnet.wire.end_to_end.receipt import MAX_RANGES
from occnet.wire.end_to_end.records import DATA, FILE_DIGEST, HOLE, MANIFEST_COPY, SKIP, WITHDRAWN, Record

_MAX_STRETCHES = 1 << 16
# Skipping a stretch costs a place in a receipt, and in version 1 a short block, so a shorter one is sent.
_SHORTEST_SKIP = 8 << 10

_OUT = "the receiver's folder"


class FolderSink(Sink):
    """`open_out` opens what has the name --out now. Sinks that share it take turns by `renaming`."""

    ordered = False

    def __init__(
        self,
        open_out: Callable[[], int],
        first: Piece,
        *,
        overwrite: bool,
        max_size: int | None,
        admit: Admit | None,
        one_way: bool,
        renaming: threading.Lock,
    ) -> None:
        super().__init__(first, max_size, admit)
        self._open_out, self._renaming = open_out, renaming
        self._overwrite, self._one_way = overwrite, one_way
        self._is_pipe = first.stream_size is None
        self._per_file = first.has_table and not self._is_pipe
        self._hole_size = first.hole_size
        self._tree = self._open_tree()
        try:
            if is_home_of(first.stream_id, self._tree.out):
                raise RefusedError(f"{_OUT} is the sender's own, so --remove-sent would remove the only copy")
            with self._sorting_failures(), trying_to("write in", _OUT):
                self._partial = Partial(self._tree.out, first.stream_id)
        except BaseException:
            self._tree.close()
            raise
        self._spool = Spool(self._partial)
        self._worth_keeping = not self._is_pipe
        self._has_salvaged = self._is_closed = False
        self._content: Content | None = None
        self._verification: Verification | None = None
        self._adoption: Adoption | None = None
        self._seen = RangeSet()  # what this attempt's pieces have spoken of
        self._early_withdrawals: list[Record] = []
        self._early_checkpoints: list[tuple[int, bytes]] = []
        self._offers: list[tuple[int, int]] = []
        self._end: tuple[int, bytes] | None = None  # the stream's size, and the content's digest

    def store(self, piece: Piece) -> None:
        with self._sorting_failures(), trying_to("write", self.name or "the resume state"):
            records = self._records_of(piece)
            stretches = max(len(self._seen), len(self._partial.have), len(self._early_withdrawals) // 8)
            if stretches > _MAX_STRETCHES + (len(self._entries) or MAX_ENTRIES):
                raise RefusedError("the transfer has arrived in too many separate parts")
            if not (self._seen or self._content):
                self._resume(piece)
            if piece.last:
                self._note_end(piece)
            self._take_manifest(records)
            if self._content and self._verification:
                self._stage(piece, records, self._content, self._verification)
            else:
                self._spool_content(piece, records)
            skipped_to_here = not (piece.has_table or piece.data or self._is_pipe)
            self._seen.add(0 if skipped_to_here else piece.offset, piece.end)
            self._take_stock(piece)
            self._partial.flush()

    def commit(self) -> bytes:
        assert self._content and self._end, "only a complete transfer is committed"  # noqa: PT018
        withdrawn = set(self._content.withdrawn)
        with self._sorting_failures():
            self._deliver([slot for slot in self._content.layout.slots if slot not in withdrawn], False)
        if self._adoption:
            self._adoption.remove_dead_attempts()
        self._worth_keeping = False
        self.abandon()
        return self._end[1]

    def salvage(self) -> Salvaged | None:
        content, verification = self._content, self._verification
        if not (content and verification) or self._is_pipe:
            return None
        self._has_salvaged = True
        delivered: list[Slot] = []
        with suppress(TransferError, OSError):
            verification.check_what_was_kept(None)
        with suppress(TransferError, OSError), closing(self._open_tree()) as tree:
            # A failure comes late, and must not undo what a later transfer has delivered meanwhile.
            whole = [
                slot
                for slot in content.layout.slots
                if (not slot.size or slot in verification.digests)
                and (slot in content.delivered or not content.survey.has_been_replaced(slot, tree))
            ]
            delivered = self._deliver(whole, True)
            for slot in delivered:
                self._partial.remove_file(slot.staged_name)
        done = set(delivered)
        files = [slot for slot in content.layout.slots if slot.entry.kind != EntryKind.FOLDER]
        return Salvaged(
            [os.fsdecode(slot.entry.path) for slot in files if slot in done],
            [os.fsdecode(slot.entry.path) for slot in files if slot not in done],
        )

    def abandon(self) -> None:
        if self._is_closed:
            return
        self._is_closed = True
        if self._worth_keeping and self._partial.have and not self._is_superseded():
            self._partial.close()
        else:
            self._partial.remove()
        self._tree.close()

    @contextmanager
    def _sorting_failures(self) -> Iterator[None]:
        try:
            yield
        except RefusedError:
            self._worth_keeping = False
            raise
        except StaleCopyError as error:
            raise TransferError(str(error)) if self._is_pipe else error from None

    def _resume(self, first: Piece) -> None:
        partial = self._partial
        if partial.have.covers(0, self._manifest_size) and self._manifest_is_sound():
            self._begin()
        elif partial.placed:
            partial.start_afresh()
        partial.note_restartable(not (self._one_way or self._is_pipe))
        # With feedback the sender must get to the end itself. One-way, an earlier attempt's end will do.
        if self._one_way and first.stream_size and (digest := partial.digests.get(WHOLE)):
            self._end = first.stream_size, digest

    def _note_end(self, last: Piece) -> None:
        self._end = last.end, last.content_digest
        self.total_bytes = last.end - self._manifest_size
        if not last.after_withdrawal:
            self._partial.note_digest(WHOLE, last.content_digest)

    def _take_manifest(self, records: Sequence[Record]) -> None:
        size, partial = self._manifest_size, self._partial
        parts = [each for each in records if each.kind in (DATA, MANIFEST_COPY) and each.start < size]
        if self._content or not parts:
            return
        for _, start, stop, data in parts:
            self._spool.write(Record(DATA, start, min(stop, size), data[: size - start]))
            self._seen.add(start, min(stop, size))
        if not partial.have.covers(0, size):
            return
        if self._manifest_is_sound():
            self._begin()
            return
        kept = self._seen.gaps(0, size)
        for stretch in kept or [(0, size)]:
            partial.note_dropped(*stretch)
        if not kept:
            raise StaleCopyError("the list of names was damaged, on the way or on the receiver's disk")

    def _manifest_is_sound(self) -> bool:
        """The stream id ends in the manifest's hash, which guards it as the digests do the content."""
        manifest = self._spool.read(self._manifest_size)
        if is_sound := manifest_matches(self._partial.stream_id, manifest):
            self._learn(manifest)
        return is_sound

    def _spool_content(self, piece: Piece, records: Sequence[Record]) -> None:
        for record in records:
            kind, start, stop, value = record
            if kind in (DATA, HOLE) and stop > (low := max(start, self._manifest_size)):
                self._spool.write(Record(kind, low, stop, value[low - start :]))
            elif kind == FILE_DIGEST:
                self._partial.note_digest(stop, bytes(value))
            elif kind == WITHDRAWN:
                self._early_withdrawals.append(record)
        if not self._per_file and len(self._early_checkpoints) < _MAX_STRETCHES:
            self._early_checkpoints.append((piece.end, piece.content_digest))

    def _begin(self) -> None:
        """The manifest is whole: look at what is there, and give each entry a staged file of its own."""
        partial, layout = self._partial, StreamLayout(self._entries, self._manifest_size)
        check_entries(partial, self._entries)
        survey = Survey(layout, self._tree)
        self._spool.place(layout, self._progress)
        finds_differences = self._per_file and not self._one_way
        if not self._is_pipe:
            self._adoption = Adoption(self._tree.out, partial, layout, finds_differences, self._progress)
            self._adoption.take_over()
        distrust = 0 if self._per_file else partial.distrust
        content = Content(
            layout,
            partial,
            survey,
            reusable=survey.reusable(distrust, any_size=finds_differences),
            fresh=RangeSet(each for seen in self._seen for each in partial.have.within(*seen)),
            progress=self._progress,
        )
        self._offers = [each for each in content.available if each[1] - each[0] >= _SHORTEST_SKIP]
        patient = not self._is_pipe and (self._per_file or self._one_way)
        verification = Verification(
            content, per_file=self._per_file, patient=patient, overwrite=self._overwrite
        )
        if not self._is_pipe:
            check_space(partial, self.name or "", content.space_needed(), self._hole_size)
        self._content, self._verification = content, verification
        for record in self._early_withdrawals:
            verification.withdraw(layout.slot_before(record.stop))

    def _stage(
        self, piece: Piece, records: Sequence[Record], content: Content, verification: Verification
    ) -> None:
        layout, watchful = content.layout, self._is_pipe or not self._one_way
        if self._is_pipe and self._end:
            verification.end_pipe(self._end[0])
        if self._per_file:
            records = self._take_whole_files(records, layout, verification)
        content.hold(records)
        skips: list[Record] = []
        for record in records:
            kind, start, stop, value = record
            if kind in (DATA, HOLE):
                for slot in layout.slots_in(max(start, layout.start), stop):
                    content.write(slot, record, max(start, verification.verified_to(slot)), watchful)
            elif kind == MANIFEST_COPY:
                self._seen.add(start, stop)
            elif kind == SKIP:
                content.count_on(start, stop)
                skips.append(record)
            else:
                slot = layout.slot_before(stop)
                if kind == WITHDRAWN:
                    verification.withdraw(slot)
                else:
                    if kind == FILE_DIGEST:
                        self._partial.note_digest(stop, bytes(value))
                    if skips and skips[0].start < slot.start:
                        raise RefusedError(CONTRADICTION)
                    verification.check_file(slot, stop, bytes(value), skips)
                skips = []
        if not self._per_file:
            if not (piece.data or self._is_pipe):
                content.count_on(self._seen.reach(0), piece.end)
            checkpoints = [*self._early_checkpoints, (piece.end, piece.content_digest)]
            self._early_checkpoints = []
            verification.check_content(checkpoints)
        content.hold(())

    def _take_whole_files(
        self, records: Sequence[Record], layout: StreamLayout, verification: Verification
    ) -> list[Record]:
        """Deal with the small files that lie wholly in these records, and return the other records."""
        others: list[Record] = []
        runs: list[list[WholeFile]] = []
        for record in records:
            if record.kind == FILE_DIGEST and others and (data := others[-1]).kind == DATA:
                slot = layout.slot_before(record.stop)
                is_whole = data.start == slot.start and data.stop == slot.stop
                if is_whole and slot.size < WORTH_GUARDING and slot in verification.unverified:
                    if not runs or runs[-1][-1].slot.stop != slot.start:
                        runs.append([])
                    runs[-1].append(WholeFile(slot, others.pop().value, bytes(record.value)))
                    continue
            others.append(record)
        for run in runs:
            verification.take_whole(run)
            # A later one-way attempt may lose these files, and must then judge the ones that are here.
            for slot, _, digest in run if self._one_way else ():
                self._partial.note_digest(slot.stop, digest)
        return others

    def _take_stock(self, piece: Piece) -> None:
        content, verification = self._content, self._verification
        if content and verification:
            layout = content.layout
            if self._end and verification.unverified and content.available.covers(layout.start, layout.stop):
                verification.check_what_was_kept(self._end[1])
            self.complete = self._end is not None and not verification.unverified
            self.stored_bytes = content.stored.total
            self.reused_bytes = content.stored.total - content.fresh.total
            self.withdrawn += (
                os.fsdecode(slot.entry.path) for slot in content.withdrawn[len(self.withdrawn) :]
            )
            first = bisect_right(self._offers, piece.end, key=lambda offer: offer[1])
            offers = self._offers[first : first + MAX_RANGES]
            self.held = tuple((max(start, piece.end), stop) for start, stop in offers)
        else:
            have = self._partial.have
            self.stored_bytes = have.total - have.count(0, self._manifest_size)
        if self._end and not self.complete and self._seen.covers(0, self._end[0]):
            setback = verification and verification.setback
            raise setback or StaleCopyError("what the sender skipped is no longer at the receiver")

    def _deliver(self, slots: list[Slot], each_alone: bool) -> list[Slot]:
        assert self._content and self._verification  # noqa: PT018
        self._content.hold(())
        with closing(self._open_tree()) as tree:
            delivery = Delivery(self._content, tree, slots, self._verification.digests, each_alone=each_alone)
            delivery.prepare()
            if outdated := self._ask_admission([slot.entry for slot in delivery.slots], each_alone):
                delivery.slots = [slot for slot in delivery.slots if slot.entry.path not in outdated]
            with self._renaming:
                delivery.move_in()
            with closing(self._open_tree()) as now:
                if not os.path.sameopenfile(tree.out, now.out):
                    raise StaleCopyError(f"{_OUT} was moved away meanwhile")
            delivery.sync()
        return delivery.slots

    def _is_superseded(self) -> bool:
        """Whether another transfer has delivered every file of which this one has anything."""
        if not (content := self._content) or self._has_salvaged:
            return False
        staged = [slot for slot in content.layout.filled if self._partial.have.within(slot.start, slot.stop)]
        self._tree.forget()
        try:
            return bool(staged) and all(content.survey.has_been_replaced(slot, self._tree) for slot in staged)
        except OSError:
            return False

    def _open_tree(self) -> Tree:
        return Tree(self._open_out(), self._overwrite)

    def _progress(self) -> None:
        self.work += 1
