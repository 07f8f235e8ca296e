"""A chain of real occnet processes on this machine, and the limits of what a chain can carry."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from occnet.lab.testbed.daemon import Daemon, Event
from occnet.lab.testbed.network import Measurement, Network, Place
from occnet.lab.testbed.topology import Impairment, Topology

__all__ = ["Daemon", "Event", "Line", "Measurement", "Place", "end_to_end_limit", "min_cut", "write_noise"]

_WRITE_SIZE = 1 << 20


class Line(Network):
    """Node i sends on link i + 1, impaired by `netem[i]`; `back[i]` impairs the answers on that link."""

    def __init__(
        self,
        netem: Sequence[str],
        out: Path | str | None,
        *,
        back: Sequence[str] | None = None,
        **options: Any,
    ) -> None:
        self.links = len(netem)
        topology = Topology.line([Impairment(spec) for spec in netem], back or [""] * self.links)
        super().__init__(topology, out, **options)


def write_noise(path: Path, size: int) -> Path:
    with path.open("wb") as file:
        for at in range(0, size, _WRITE_SIZE):
            file.write(os.urandom(min(_WRITE_SIZE, size - at)))
    return path


def min_cut(rate: float, loss: float) -> float:
    return rate * (1 - loss)


def end_to_end_limit(rate: float, loss: float, links: int) -> float:
    """The most that any protocol can deliver if the relays only forward."""
    return rate * (1 - loss) ** links
