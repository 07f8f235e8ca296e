"""Which bytes of a stream's content the receiver has, and where. Whether they are right is not known here.

A byte is in the piece that is being stored, in a staged file, or in a file that was already there. Staged
bytes came in this attempt, and are then fresh, or were kept from an earlier one.
"""

import os
from bisect import bisect_right
from collections import Counter
from collections.abc import Callable, Iterator, Sequence

from occnet.errors import StaleCopyError
from occnet.files.disk import Buffer, zeros
from occnet.files.storing.bulk import WholeFile
from occnet.files.storing.layout import Slot, StreamLayout
from occnet.files.storing.partial import Partial
from occnet.files.storing.staging import Staging, write_record
from occnet.files.storing.survey import Survey
from occnet.ranges import RangeSet
from occnet.wire.end_to_end.records import DATA, HOLE, Record


class Content:
    """Its sets are of positions in the stream, and leave the manifest out."""

    def __init__(
        self,
        layout: StreamLayout,
        staging: Staging,
        survey: Survey,
        *,
        reusable: RangeSet,
        fresh: RangeSet,
        progress: Callable[[], None],
    ) -> None:
        self.progress = progress  # to be called at each step of long work
        self.layout, self.staging, self.survey = layout, staging, survey
        self.partial = partial = staging.areas.top
        self.fresh = RangeSet(fresh.within(layout.start, layout.stop))
        self.withdrawn: list[Slot] = []
        self.unneeded: set[Slot] = set()  # withdrawn, or refused
        self.delivered: set[Slot] = set()
        for stretch in partial.rejected:
            reusable.remove(*stretch)
        self._reusable = reusable
        staged = partial.have.within(layout.start, layout.stop)
        # What is staged, and what the sender has skipped, so that it counts on the files that are there.
        self.stored = RangeSet(staged)
        # What is staged, and all that could be reused, or is not needed.
        self.available = RangeSet(sorted([*staged, *reusable]))
        self._in_hand: list[Record] = []
        self._starts_in_hand: list[int] = []

    def space_needed(self) -> Counter[Partial]:
        """By area. A file that is put together from an old one and new pieces needs room for all of it."""
        needed: Counter[Partial] = Counter()
        for slot in self.layout.filled:
            found = self.survey.found.get(slot)
            is_there = found and found[1] == slot.size and self.available.covers(slot.start, slot.stop)
            if not (is_there or slot in self.unneeded):
                staged = self.stored.count(slot.start, slot.stop) if self.stored.total else 0
                needed[self.staging.areas.of(slot)] += slot.size - staged
        return needed

    def hold(self, records: Sequence[Record]) -> None:
        """Read from these while they are at hand, and not from the disk."""
        self._in_hand = [record for record in records if record.kind in (DATA, HOLE)]
        self._starts_in_hand = [record.start for record in self._in_hand]

    def is_in_hand(self, start: int, stop: int) -> bool:
        return RangeSet((record.start, record.stop) for record in self._in_hand).covers(start, stop)

    def write(self, slot: Slot, record: Record, start: int, watchful: bool) -> None:
        """Stage a record from `start` on. If `watchful`, stop as soon as the file turns out to be cut."""
        if start >= (stop := min(record.stop, slot.stop)):
            return
        with self.staging.writing(slot) as descriptor:
            if watchful and (before := self.partial.have.within(slot.start, start)):
                end = slot.start + os.fstat(descriptor).st_size
                if end < before[-1][1]:
                    self.drop(end, slot.stop)
                    raise changed_here(slot)
            write_record(descriptor, record, start, stop, origin=slot.start)
        self._note_written(start, stop)

    def write_whole(self, files: Sequence[WholeFile]) -> None:
        """Stage small files that follow each other in the stream."""
        self.staging.write_whole(files)
        self._note_written(files[0].slot.start, files[-1].slot.stop)

    def count_on(self, start: int, stop: int) -> None:
        """What is not staged of this stretch is to come from the files that are there."""
        for stretch in self._reusable.within(start, stop):
            self.stored.add(*stretch)

    def read(self, slot: Slot, start: int, stop: int) -> Iterator[Buffer]:
        have = self.partial.have
        while start < stop:
            index = bisect_right(self._starts_in_hand, start)
            if index and start < (record := self._in_hand[index - 1]).stop:
                end = min(stop, record.stop)
                if record.kind == HOLE:
                    yield from zeros(end - start)
                else:
                    yield record.value[start - record.start : end - record.start]
            else:
                end = min([stop, *self._starts_in_hand[index : index + 1]])
                for low, high in sorted(have.within(start, end) + have.gaps(start, end)):
                    yield from (self.staging if have.reach(low) > low else self.survey).read(slot, low, high)
            start = end

    def drop(self, start: int, stop: int) -> None:
        """What is staged here is wrong."""
        self.partial.note_dropped(start, stop)
        for stretches in (self.fresh, self.stored, self.available):
            stretches.remove(start, stop)
        for stretch in self._reusable.within(start, stop):
            self.available.add(*stretch)

    def reject(self, start: int, stop: int) -> None:
        """The file that is there differs here."""
        self.partial.note_rejected(start, stop)
        self._reusable.remove(start, stop)
        for gap in self.partial.have.gaps(start, stop):
            self.stored.remove(*gap)
            self.available.remove(*gap)

    def do_without(self, slot: Slot) -> None:
        self.drop(slot.start, slot.stop)
        self.staging.remove(slot)
        self.available.add(slot.start, slot.stop)
        self.unneeded.add(slot)

    def _note_written(self, start: int, stop: int) -> None:
        self.partial.note_have(start, stop)
        for stretches in (self.fresh, self.stored, self.available):
            stretches.add(start, stop)


def changed_here(slot: Slot) -> StaleCopyError:
    return StaleCopyError(f"{os.fsdecode(slot.entry.path)} was changed or removed at the receiver meanwhile")
