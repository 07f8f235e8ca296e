"""Drives a shim in virtual time with packets that carry their own numbers."""

import numpy as np
from hypothesis import settings

from occnet.datagrams import Datagrams
from occnet.netem.emulator import Emulator
from occnet.netem.spec import parse_netem

seeded = settings(derandomize=True, deadline=None, database=None)


def emulator(spec, **options):
    return Emulator(parse_netem(spec), **options)


def packets(first, count, length=16, peer=None, is_data=True):
    """The number fills the packet, so that damage to any part of it shows."""
    words = np.arange(first, first + count, dtype=np.uint32)[:, None].repeat(length // 4, axis=1)
    return Datagrams(words.view(np.uint8), peer, is_data)


def numbers(batches):
    """Of the intact packets."""
    found = []
    for batch in batches:
        words = np.ascontiguousarray(batch.rows).view(np.uint32)
        found += words[(words == words[:, :1]).all(axis=1), 0].tolist()
    return found


def drain(shim, until=np.inf):
    """The (time, number) of each arrival, when the shim is called at exactly its deadlines."""
    arrivals = []
    while shim.pending and (now := shim.deadline()) <= until:
        arrivals += [(now, number) for number in numbers(shim.release(now))]
    return arrivals


def run(shim, times, per_batch=1, length=16):
    """Sends a batch at each time from a buffer that is then overwritten."""
    arrivals = []
    for index, now in enumerate(times):
        arrivals += drain(shim, now)
        batch = packets(index * per_batch, per_batch, length)
        shim.submit(batch, now)
        arrivals += [(now, number) for number in numbers(shim.release(now))]
        batch.rows[:] = 0xEE
    return arrivals + drain(shim)


def order(arrivals):
    return [number for _, number in arrivals]


def times(arrivals):
    return [time for time, _ in arrivals]
