"""What the schedules on a line's links can carry, when they are replayed from a common start.

The containers of a compose line run this module, to agree on the start and to report on the run.
"""

import json
import os
import sys
import time
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from occnet.datagrams import USUAL_FRAME
from occnet.errors import OccnetError, UsageError
from occnet.netem.schedules.capacity import flow_arrivals
from occnet.netem.schedules.schedule import read_link
from occnet.units import format_rate, format_size, format_time

_LARGEST_SAMPLE = 32 << 20


class ScheduledLine:
    """`files` are by link number. A link that has none is taken to carry anything at once."""

    def __init__(self, files: Mapping[int, Path]) -> None:
        links = [read_link(files[link], link, from_start=True) for link in sorted(files)]
        self.worst_loss = max(float(np.isnan(link.arrived).mean()) for link in links)
        self._flow = flow_arrivals(links)[-1]

    def sample_size(self, wanted: int | None) -> int:
        """Unless told otherwise, it leaves half of the schedule for what goes wrong, and for the receipt."""
        most = len(self._flow) * USUAL_FRAME
        if (wanted or 1) > most:
            raise UsageError(f"the schedule can carry no more than {format_size(most)}, and does not repeat")
        return min(most // 2, _LARGEST_SAMPLE) if wanted is None else wanted

    def capacity(self, seconds: float) -> float:
        """In bits per second of whole frames, over this long from the start."""
        return 8 * USUAL_FRAME * int(self._flow.searchsorted(seconds, "right")) / seconds


def start_after(start_up: float, nodes: int) -> float:
    """A Unix time by which so many nodes will be up, if one has taken `start_up` seconds."""
    return time.time() + 0.5 + 1.5 * start_up * nodes


def _in_container(task: str, folder: str, *words: str) -> str:
    files = {int(path.name): path for path in Path(folder).iterdir()}
    line = ScheduledLine(files)
    if task == "plan":
        (began,) = map(float, words)
        return f"{line.sample_size(None)} {start_after(time.time() - began, len(files) + 1):.3f}"
    start, delivered = float(words[0]), Path(words[1])
    seconds = delivered.lstat().st_ctime - start  # since it was given its name then
    size = sum(path.stat().st_size for path in (delivered, *delivered.rglob("*")) if path.is_file())
    goodput, capacity = 8 * size / seconds, line.capacity(seconds)
    share = goodput / capacity if capacity else 0.0
    if os.environ.get("OCCNET_JSON"):
        figures = {
            "seconds": seconds,
            "goodput_bps": goodput,
            "min_cut_bps": capacity,
            "share_of_min_cut": share,
        }
        return json.dumps({"event": "result", **figures})
    return (
        f"{format_rate(goodput)} over the {format_time(seconds)} since the schedule's start: "
        f"{share:.0%} of its capacity until then"
    )


if __name__ == "__main__":
    try:
        print(_in_container(*sys.argv[1:]))
    except OccnetError as error:
        sys.exit(f"occnet: {error}")
