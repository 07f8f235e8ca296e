"""Stores one transfer's pieces in a folder: in any order, and across attempts.

Until the manifest is whole, nobody knows which file a byte belongs to, so everything goes into the spool.
Then the sink looks at what is there, moves the spooled content into staged files, and from there on stages
and verifies each piece as it comes. It is complete when every file is verified or withdrawn, and the end of
the stream is known. If the whole stream has gone by and it is not, the attempt has failed.
"""

import os
from bisect import bisect_right
from collections.abc import Callable, Iterator, Sequence, Set
from contextlib import closing, contextmanager
from itertools import islice

from occnet.errors import RefusedError, StaleCopyError, TransferError
from occnet.files.homes import is_home_of
from occnet.files.reading.filesystem import Filesystem, filesystem_of
from occnet.files.storing.adoption import Adoption
from occnet.files.storing.bulk import WholeFile
from occnet.files.storing.content import Content
from occnet.files.storing.delivery import Delivery
from occnet.files.storing.filesystem.areas import Areas
from occnet.files.storing.filesystem.tree import Tree
from occnet.files.storing.filesystem.volume import check_entries, check_space
from occnet.files.storing.layout import Slot, StreamLayout, stands_for_marker
from occnet.files.storing.partial import WHOLE, Partial
from occnet.files.storing.policy import Policy
from occnet.files.storing.refusals import Refusals
from occnet.files.storing.sink import CONTRADICTION, Admit, Salvaged, Sink
from occnet.files.storing.staging import WORTH_GUARDING, Spool, Staging
from occnet.files.storing.survey import SENDERS_OWN, Survey
from occnet.files.storing.verification import Verification
from occnet.files.trouble import trouble, trying_to
from occnet.limits import MAX_ENTRIES
from occnet.ranges import RangeSet
from occnet.wire.end_to_end.manifest import EntryKind, manifest_matches
from occnet.wire.end_to_end.piece import Piece
from occnet.wire.end_to_end.receipt import MAX_RANGES
from occnet.wire.end_to_end.records import DATA, FILE_DIGEST, HOLE, MANIFEST_COPY, SKIP, WITHDRAWN, Record

_MAX_STRETCHES = 1 << 16
# Skipping a stretch costs a place in a receipt, and in version 1 a short block, so a shorter one is sent.
_SHORTEST_SKIP = 8 << 10

# A salvage lists every file that is missing, and says why of so many.
_MAX_REASONS = 100

_OUT = "the receiver's folder"


class FolderSink(Sink):
    """`open_out` opens what has the name --out now."""

    ordered = False

    def __init__(
        self, open_out: Callable[[], int], first: Piece, policy: Policy, admit: Admit | None, *, one_way: bool
    ) -> None:
        super().__init__(first, policy.max_size, admit)
        self._open_out, self._policy = open_out, policy
        self._one_way = one_way
        self._is_pipe = first.stream_size is None
        self._per_file = first.has_table and not self._is_pipe
        self._hole_size = first.hole_size
        self._tree = self._open_tree()
        try:
            if is_home_of(first.stream_id, self._tree.out):
                raise RefusedError(SENDERS_OWN)
            with self._sorting_failures(), trying_to("write in", _OUT):
                self._partial = Partial(self._tree.out, first.stream_id)
        except BaseException:
            self._tree.close()
            raise
        self._areas = Areas(self._partial)
        self._spool = Spool(self._partial)
        self._refusals = Refusals(each_alone=policy.salvage and not self._is_pipe)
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
        with self._sorting_failures():
            if self._refusals:  # the transfer has failed, and the salvage delivers the rest
                raise self._refusals.summary()
            slots = [slot for slot in self._content.layout.slots if slot not in self._content.unneeded]
            self._deliver(slots, Refusals(each_alone=False))
        if self._adoption:
            self._adoption.remove_dead_attempts()
        self._worth_keeping = False
        self.abandon()
        return self._end[1]

    def salvage(self) -> Salvaged | None:
        if not self._entries or self._is_pipe:
            return None
        self._has_salvaged = True
        self._refusals.each_alone = True
        try:
            delivered = {slot.entry.path for slot in self._deliver_what_is_whole()}
        except (TransferError, OSError) as error:
            delivered = set()
            self.warnings.append(
                f"could not salvage {self.name}: {getattr(error, 'strerror', None) or error}"
            )
        self.warnings += islice(self._refusals.reasons.values(), _MAX_REASONS)
        files = [
            each.path
            for each in self._entries
            if each.kind != EntryKind.FOLDER and not stands_for_marker(each)
        ]
        return Salvaged(
            [os.fsdecode(path) for path in files if path in delivered],
            [os.fsdecode(path) for path in files if path not in delivered],
        )

    def abandon(self) -> None:
        if self._is_closed:
            return
        self._is_closed = True
        keep = self._worth_keeping and self._partial.have and not self._is_superseded()
        for area in self._areas:
            try:
                area.close() if keep else area.remove()
            except OSError as error:
                self.warnings.append(
                    str(trouble("remove the partial data of", self.name or "a transfer", error))
                )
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
        survey, staging = self._survey(layout), Staging(self._areas)
        if layout.markers and filesystem_of(partial.folder) == Filesystem.MEMORY:
            self.warnings.append(
                "the sender removes what it sends, and this folder is in memory, so a reboot would lose the "
                "only copy; give an --out on a disk"
            )
        self._spool.place(layout, staging, self._progress)
        finds_differences = self._per_file and not self._one_way
        if not self._is_pipe:
            self._adoption = Adoption(self._tree.out, staging, layout, finds_differences, self._progress)
            self._adoption.take_over()
        distrust = 0 if self._per_file else partial.distrust
        content = Content(
            layout,
            staging,
            survey,
            reusable=survey.reusable(distrust, any_size=finds_differences),
            fresh=RangeSet(each for seen in self._seen for each in partial.have.within(*seen)),
            progress=self._progress,
        )
        patient = not self._is_pipe and (self._per_file or self._one_way)
        verification = Verification(
            content,
            self._refusals,
            per_file=self._per_file,
            patient=patient,
            overwrite=self._policy.overwrite,
        )
        for slot in layout.filled if self._refusals else ():
            if slot.entry.path in self._refusals:
                verification.do_without(slot)
        self._offers = [each for each in content.available if each[1] - each[0] >= _SHORTEST_SKIP]
        for area, needed in () if self._is_pipe else content.space_needed().items():
            check_space(area, self.name or "", needed, self._hole_size)
        self._content, self._verification = content, verification
        for record in self._early_withdrawals:
            verification.withdraw(layout.slot_before(record.stop))

    def _survey(self, layout: StreamLayout) -> Survey:
        """Find the names that cannot be stored. The transfer goes on only if it has others."""
        areas, refusals = self._areas, self._refusals
        areas.assign(layout, self._tree)
        for area in areas:
            check_entries(area, [slot.entry for slot in layout.slots if areas.of(slot) is area], refusals)
        survey = Survey(layout, self._tree, areas, refusals)
        if refusals and all(
            slot.entry.kind == EntryKind.FOLDER or slot in layout.markers or slot.entry.path in refusals
            for slot in layout.slots
        ):
            raise refusals.summary()
        return survey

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
            if self.complete:
                self.withdrawn = [
                    os.fsdecode(slot.entry.path) for slot in content.withdrawn if slot not in layout.markers
                ]
            first = bisect_right(self._offers, piece.end, key=lambda offer: offer[1])
            offers = self._offers[first : first + MAX_RANGES]
            self.held = tuple((max(start, piece.end), stop) for start, stop in offers)
        else:
            have = self._partial.have
            self.stored_bytes = have.total - have.count(0, self._manifest_size)
        if self._end and not self.complete and self._seen.covers(0, self._end[0]):
            setback = verification and verification.setback
            raise setback or StaleCopyError("what the sender skipped is no longer at the receiver")

    def _deliver_what_is_whole(self) -> list[Slot]:
        content, verification = self._content, self._verification
        if not (content and verification):
            return []
        try:
            verification.check_what_was_kept(None)
        except TransferError as error:
            self.warnings.append(str(error))
        whole = [slot for slot in content.layout.slots if not slot.size or slot in verification.digests]
        with closing(self._open_tree()) as tree:
            # A failure comes late, and must not undo what a later transfer has delivered meanwhile.
            outdated = {
                slot.entry.path
                for slot in whole
                if slot not in content.delivered
                and slot.entry.path not in self._refusals
                and content.survey.has_been_replaced(slot, tree)
            }
        delivered = self._deliver(whole, self._refusals, outdated)
        for slot in delivered:
            content.staging.remove(slot)
        return delivered

    def _deliver(
        self, slots: list[Slot], refusals: Refusals, outdated: Set[bytes] = frozenset()
    ) -> list[Slot]:
        assert self._content and self._verification  # noqa: PT018
        self._content.hold(())
        with closing(self._open_tree()) as tree:
            delivery = Delivery(self._content, tree, slots, self._verification.digests, refusals)
            try:
                delivery.prepare()
                entries = [slot.entry for slot in delivery.slots if slot.entry.path not in outdated]
                outdated = outdated | self._ask_admission(entries, refusals.each_alone)
                with self._partial.turn_to_deliver():
                    delivery.move_in(outdated)
            finally:
                self.warnings += delivery.attributes.warnings()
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
        return Tree(self._open_out(), self._policy)

    def _progress(self) -> None:
        self.work += 1
