"""What the shims on a topology's links let through."""

import math

import numpy as np

from occnet.lab.testbed.topology import Topology
from occnet.netem.spec import Chance, NetemSpec, parse_netem
from occnet.netem.stages.dice import Dice

_SAMPLE = 1 << 20


def mean_loss(netem: str) -> float:
    """Exact for independent loss, and otherwise counted over a million packets."""
    loss = parse_netem(netem).loss
    if isinstance(loss, Chance) and not loss.correlation:
        return loss.probability
    survivors = Dice(NetemSpec(loss=loss), np.random.SeedSequence(1)).draw(_SAMPLE).sources
    return 1 - len(survivors) / _SAMPLE


def shim_min_cut(topology: Topology, ceiling: float) -> float | None:
    """That of the receiver which can get least, if no node sends faster than `ceiling` on any link.

    A shim loses packets before its `rate`, so losses take none of that. The answer is None if nothing sets a
    limit, or if something other than a rate does.
    """
    capacities = []
    for link in topology.links:
        spec, kept = parse_netem(link.forward.netem), 1 - mean_loss(link.forward.netem)
        if link.forward.trace or link.forward.schedule or spec.slot:
            return None
        capacities.append(min(kept and kept * ceiling, spec.rate.bits_per_second if spec.rate else math.inf))
    cut = min(topology.min_cut(capacities, receiver) for receiver in topology.receivers)
    return cut if cut < math.inf else None
