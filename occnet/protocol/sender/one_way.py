"""The sender of a line with no return channel.

It sends each block once, with the repairs that the expected loss calls for, and each generation's parity
after its last block. Where it interleaves instead, it sends a group of blocks at a time, packet by packet in
turn, so that an outage takes only a short burst from each. `protection` chooses between the two.

Each next hop has a `GroupCoder`. A group goes to every branch, and to one path of each. Blocks are cut to
suit the shares of the first branch that has several paths.
"""

from collections.abc import Collection
from dataclasses import replace
from typing import NamedTuple

from occnet.coding.code import layout_of
from occnet.datagrams import Datagrams, NextHopId
from occnet.events import Hop, Statistics
from occnet.protocol.diagnosis import OLDER_RECEIVER
from occnet.protocol.mesh.next_hops import NextHops
from occnet.protocol.mesh.shares import Shares
from occnet.protocol.node import NEVER, Context
from occnet.protocol.sender.base import Request, SealedBlock, Sender, TransferSpec
from occnet.protocol.sender.generations import Generations
from occnet.protocol.sender.group_coder import Group, GroupCoder
from occnet.protocol.sender.protection import block_size_for, choose_protection
from occnet.protocol.timing import packets_per_second
from occnet.wire.data import BlockHeader, LinkAssumptions, packet_size
from occnet.wire.generation import MAX_PARITY_SETS, Membership
from occnet.wire.versions import FIRST_VERSION

# How long a pipe's blocks wait for others to be interleaved with.
_GROUPING_TIME = 0.25

# A slow branch may fall this far behind before the others wait for it.
_MAX_HELD_BYTES = 96 << 20

# A folder's first block is short, to learn how well it compresses before the others are sized.
_FIRST_BLOCK_OF_FILES = 128


class _Ready(NamedTuple):
    """A block that has been read, or a parity block, waiting for its turn."""

    number: int
    round: int
    sealed: SealedBlock
    membership: Membership | None = None
    path: int | None = None  # of the branch that it was cut for


class OneWaySender(Sender):
    """Reads a little ahead, codes a little ahead, and is done when the last packet has left."""

    def __init__(self, context: Context, spec: TransferSpec, rounds: int, now: float) -> None:
        super().__init__(context, spec, True, now)
        self._rounds = rounds
        rates = spec.rates or [spec.assumptions.rate or 0.0] * len(context.routes)
        self._next_hops = NextHops(
            context, [LinkAssumptions(rate).rounded().rate or 0.0 for rate in rates], None
        )
        self._shares = [Shares([hop.own_rate or 0.0 for hop in hops]) for hops in self._next_hops.branches]
        leading = next((shares for shares in self._shares if len(shares.weights) > 1), None)
        size = packet_size(layout_of(spec.code), spec.symbol_size, context.seal.size)
        self.packet_rate = packets_per_second(LinkAssumptions(self._next_hops.own_rate), size)
        self.protection = choose_protection(spec, self.packet_rate, has_paths=bool(leading))
        self._leading = leading if self.protection.depth == 1 else None
        self._generations: Generations | None = None
        if self.protection.parity is not None:
            self._generations = Generations(spec, self.protection, leading if self._sets_are_paths else None)
            self._prefix = self._prefix._replace(outer=True)
            if spec.parity is not None and not self._assumptions.loss:
                # On a link that is said to lose nothing, the parity that was asked for is all the redundancy.
                self._assumptions = self._assumptions._replace(loss=None)
        self._branches = [
            [GroupCoder(context, hop, self._prefix._replace(forked=len(hops) > 1), size, now) for hop in hops]
            for hops in self._next_hops.branches
        ]
        self._symbols_read = 0  # in this round
        self._turn: int | None = None  # the path that the requested block is for
        self._request: Request | None = self._first_request(0)
        self._read: list[_Ready] = []
        self._group_due = NEVER
        self._content_dealt = 0  # counting every round
        self._last: SealedBlock | None = None
        self._has_read = True
        self._tell_older_receivers(now)

    def request(self) -> Request | None:
        groups_ahead = 2 if self.protection.depth == 1 else 1
        is_wanted = any(len(coder.waiting) < groups_ahead for coder in self._coders)
        has_room = all(
            len(each.waiting) < groups_ahead or each.held_bytes < _MAX_HELD_BYTES for each in self._coders
        )
        return self._request if is_wanted and has_room and not self.outcome else None

    def supply(self, request: Request, block: SealedBlock, now: float) -> None:
        self._symbols_read += len(block.symbols)
        left = self._symbols_left(block)
        data = _Ready(request.number, request.round, block, path=self._give(self._turn, len(block.symbols)))
        if not self._generations:
            self._read.append(data)
        for number, place, symbols in (
            self._generations.add(request, block, left, now) if self._generations else ()
        ):
            path = data.path
            if place.parity_set:
                path = self._give(place.parity_set - 1 if self._sets_are_paths else None, len(symbols))
            self._read.append(_Ready(number, request.round, block._replace(symbols=symbols), place, path))
        if not block.last:
            k = block_size_for(self.spec, self.protection, self._symbols_read + left)
            self._request = request._replace(number=request.number + 1, k=self._take_turn(k, left))
        else:
            self._request = (
                self._first_request(request.round + 1) if request.round + 1 < self._rounds else None
            )
        if self.spec.stream_size is None:
            self._group_due = min(self._group_due, now + _GROUPING_TIME)
        self._deal(now)

    def receive(self, batch: Datagrams, now: float) -> None:
        self.context.drop("misdirected", len(batch.rows))

    def transmit(self, now: float) -> list[Datagrams]:
        if self.outcome:
            return self._next_hops.transmit(now)
        self._deal(now)
        for coder in self._coders:
            coder.code(now)
        batches = self._next_hops.transmit(now)
        if self._last and not (self._request or self._read or any(each.held_bytes for each in self._coders)):
            self._succeed(self._last, 0, self._hops(now), now)
        if now >= self._next_progress:
            sent = min(sum(coder.content_sent for coder in coders) for coders in self._branches)
            self._report_progress(sent // self._rounds, self._hops(now), now)
        return batches

    def deadline(self) -> float:
        if self.outcome:
            return self._next_hops.deadline()
        return min(
            self._next_hops.deadline(), self._next_progress, *(each.deadline() for each in self._coders)
        )

    def statistics(self) -> Statistics:
        dealt = max(sum(coder.held_bytes for coder in coders) for coders in self._branches)
        return replace(
            self._next_hops.add_to(self.context.statistics("sender")),
            rate_bps=sum(coder.flow.link.pacer.rate for coder in self._coders),
            transfers_open=int(not self.outcome),
            buffer_bytes=dealt + sum(each.sealed.symbols.size for each in self._read),
        )

    def can_spare(self, lost: Collection[NextHopId]) -> bool:
        """Whether the parity makes up for all that these paths of one branch were given."""
        for hops, shares in zip(self._next_hops.branches, self._shares, strict=True):
            if (
                shares is self._leading
                and self._sets_are_paths
                and {hop.route.id for hop in hops} >= set(lost)
            ):
                paths = [path for path, hop in enumerate(hops) if hop.route.id in lost]
                return shares.can_spare(paths, self.protection.parity or 0.0)
        return False

    @property
    def _coders(self) -> list[GroupCoder]:
        return [coder for coders in self._branches for coder in coders]

    @property
    def _sets_are_paths(self) -> bool:
        """Whether each path has a parity set of its own."""
        return bool(self._leading and len(self._leading.weights) <= MAX_PARITY_SETS)

    def _send_last_word(self, last_word: bytes, now: float) -> None:
        for coder in self._coders:
            coder.flow.close(now)
            coder.next_hop.send_end(coder.flow.link, self._prefix, last_word, now)

    def _tell_older_receivers(self, now: float) -> None:
        if self.spec.version > FIRST_VERSION:
            check = self._prefix.version_check()
            words = self._sealed_reason(check.transfer, OLDER_RECEIVER)
            for coder in self._coders:
                coder.next_hop.send_end(coder.flow.link, check, words, now)

    def _hops(self, now: float) -> tuple[Hop, ...]:
        """How several next hops have shared the work. Nothing is measured, so the loss is the stated one."""
        seconds = max(now - self._started, 1e-6)
        return tuple(
            Hop(
                link=1,
                loss=self._assumptions.loss or 0.0,
                rate_bps=coder.bits_coded / seconds,
                rtt_seconds=0.0,
                busy=min(1.0, coder.bits_coded / seconds / (coder.next_hop.own_rate or NEVER)),
                silent=False,
                to=coder.next_hop.route.name,
                branch=coder.next_hop.route.branch,
            )
            for coder in self._coders
            if len(self._coders) > 1
        )

    def _first_request(self, round_: int) -> Request:
        spec, self._symbols_read = self.spec, 0
        expected = (spec.expected_size or spec.stream_size or 0) / spec.symbol_size
        k = block_size_for(spec, self.protection, expected)
        if self._generations and spec.files > 1 and not spec.fixed_k:
            k = min(k, _FIRST_BLOCK_OF_FILES)
        if self._leading:
            self._leading.start_again()  # every round must cut its blocks in the same places
        return Request(0, self._take_turn(k, expected), round=round_, rate=self._next_hops.own_rate or 0.0)

    def _take_turn(self, k: int, left: float) -> int:
        """Choose the path for the next block, and return the size that suits it."""
        if self._leading and not self.spec.fixed_k:
            self._turn, k = self._leading.next_turn(k, NEVER if self.spec.stream_size is None else left)
        return k

    def _give(self, path: int | None, symbols: int) -> int | None:
        if self._leading and path is None:
            return self._leading.deal(symbols)
        if self._leading and path is not None:
            self._leading.give(path, symbols)
        return path

    def _symbols_left(self, latest: SealedBlock) -> float:
        """If the rest compresses as well as what has been read."""
        spec = self.spec
        if spec.stream_size is None or latest.last:
            return 0.0
        read = spec.manifest_size + latest.content_end
        return max(0, spec.stream_size - read) * min(
            self._symbols_read / max(1, read), 1.01 / spec.symbol_size
        )

    def _deal(self, now: float) -> None:
        """Hand out every group that is complete, or that a pipe has kept an idle coder waiting for."""
        while self._read:
            ends_round = next((i + 1 for i, each in enumerate(self._read) if each.sealed.last), None)
            is_due = now >= self._group_due and any(each.has_nothing_to_code for each in self._coders)
            if not (ends_round or len(self._read) >= self.protection.depth or is_due):
                return
            count = min(self.protection.depth, ends_round or len(self._read))
            members, self._read = self._read[:count], self._read[count:]
            self._group_due = self._group_due if self._read else NEVER
            group, symbols = self._group_of(members), sum(len(each.sealed.symbols) for each in members)
            for coders, shares in zip(self._branches, self._shares, strict=True):
                path = members[0].path if shares is self._leading else None
                coders[shares.deal(symbols) if path is None else path].waiting.append(group)

    def _group_of(self, members: list[_Ready]) -> Group:
        symbols, stretch, blocks = (
            sum(len(each.sealed.symbols) for each in members),
            self._stretch_of(members),
            [],
        )
        for number, round_, sealed, membership, _ in members:
            block = self._block_of(sealed)
            depth = (
                self.protection.depth if stretch > 1 else min(len(members), round(symbols / block.layout.k))
            )
            blocks.append(
                (BlockHeader(number, block.layout, self._assumptions, depth, round_, membership), block)
            )
        if sealed.last:
            self._last = sealed._replace(symbols=sealed.symbols[:0].copy())
        before = self._content_dealt
        self._content_dealt = sealed.content_end + (round_ * self._last.content_end if self._last else 0)
        return Group(blocks, self._content_dealt - before, stretch)

    def _stretch_of(self, members: list[_Ready]) -> float:
        """How many times longer than it needs a group is to take.

        Nobody knows beforehand how many blocks a compressed file makes, so its last group may be short of
        blocks to hide behind. It is then sent as slowly as if it had them.
        """
        if (
            len(members) == self.protection.depth
            or self.spec.stream_size is None
            or self.spec.version == FIRST_VERSION
        ):
            return 1
        sizes = [len(each.sealed.symbols) for each in members]
        return self.protection.depth * max(sizes) / sum(sizes)
