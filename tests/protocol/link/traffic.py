"""A file, an upload and a download behind one face, so that each test of a link runs for all three."""

import pytest

from occnet.errors import TransferError
from tests.protocol.tunnel.chain import KEY, Chain, Talker
from tests.virtual import VirtualLine, noise


class File:
    """`specs` are for the way of the data, and `back` for that of the reports. Link 0 is the data's first."""

    def __init__(self, specs, back=None, size=1 << 20, timeout=120):
        self.rig = VirtualLine(specs, back or specs, key=KEY, timeout=timeout, tick=0.008)
        self._transfer = self.rig.send(noise(size))

    @property
    def has_arrived(self):
        return self._transfer.received == self._transfer.data

    @property
    def failure(self):
        outcome = self._transfer.sender.outcome
        return str(outcome) if isinstance(outcome, TransferError) else None

    def run(self, until, limit):
        self.rig.run(limit=self.rig.now + limit, until=until)

    def wait(self, seconds):
        end = self.rig.now + seconds
        self.rig.at(end, lambda: None)
        self.run(lambda: self.rig.now >= end, seconds + 1)

    def tap(self, link, way, tap):
        """It sees each batch that goes this way, "data" or "reports", and returns those that go on."""
        setattr(self.rig.links[link], "tap" if way == "data" else "tap_back", tap)

    def change_key(self, key):
        """Of the node that the others send to first."""
        self.rig.key, own = key, self.rig.key
        self.rig.restart(1)
        self.rig.key = own


class Upload:
    def __init__(self, specs, back=None, size=1 << 20, timeout=120):
        self._data = noise(size)
        self.rig = Chain(specs, back=back, timeout=timeout, serve=Talker)
        self._client = self.rig.connect(self._data)

    @property
    def has_arrived(self):
        return any(talker.received == self._data for talker in (self._client, *self.rig.served))

    @property
    def failure(self):
        return self._client.outcome and self.rig.notices["entry"][-1]

    def run(self, until, limit):
        self.rig.run(until, limit)

    def wait(self, seconds):
        self.rig.wait(seconds)

    def tap(self, link, way, tap):
        pipe = self._pipe(link, way == "data")
        submit = type(pipe).submit
        pipe.submit = lambda batch, now: [
            submit(pipe, each, now) for each in (tap(batch) if tap else [batch])
        ]

    def change_key(self, key):
        self.rig.start(self.rig.links[0].target, key=key)

    def _pipe(self, link, of_data):
        return self.rig.links[link].forward if of_data else self.rig.links[link].back


class Download(Upload):
    def __init__(self, specs, back=None, size=1 << 20, timeout=120):
        self._data = noise(size)
        self.rig = Chain(
            back or specs, back=specs, timeout=timeout, serve=lambda each: Talker(each, self._data)
        )
        self._client = self.rig.connect(b"get")

    def _pipe(self, link, of_data):
        return super()._pipe(-1 - link, not of_data)


every_kind = pytest.mark.parametrize("kind", [File, Upload, Download])


def cut(traffic, link):
    """Lose everything in both directions. Return a list that is given the frames' bits."""
    lost = []
    for way in ("data", "reports"):
        traffic.tap(link, way, lambda batch: lost.append(8 * (batch.rows.size + 42 * len(batch.rows))) or [])
    return lost


def mend(traffic, link):
    for way in ("data", "reports"):
        traffic.tap(link, way, None)


def lose_a_run(after, length):
    """A tap that counts packets, as `loss gemodel` does, and takes no notice of time."""
    seen = 0

    def tap(batch):
        nonlocal seen
        first, seen = seen, seen + len(batch.rows)
        kept = [index for index in range(len(batch.rows)) if not after <= first + index < after + length]
        return [batch._replace(rows=batch.rows[kept])] if kept else []

    return tap
