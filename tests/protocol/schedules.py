"""Lines whose links come and go, in virtual time, and the most that their schedules could carry."""

import math
from itertools import pairwise

import numpy as np

from occnet.events import Done
from occnet.protocol.node import CATCH_UP
from occnet.wire.keys import Key
from tests.virtual import VirtualLine

KEY = Key(bytes(range(32)), is_endpoint=True)


class _CoarseLine(VirtualLine):
    """Long schedules need long steps, and its nodes are told so, as a driver on a slow machine tells them."""

    tries_again = True

    def context(self, *arguments):
        context = super().context(*arguments)
        for route in context.routes:
            route.step, route.room = self.tick, CATCH_UP + self.tick
        return context


def scheduled_line(passes, spec, **options):
    """`passes` has a list for each link: the starts and ends of the times in which it is up, both ways."""
    line = _CoarseLine([spec] * len(passes), **{"key": KEY} | options)
    for link, times in zip(line.links, passes, strict=True):
        edges = [-math.inf, *(edge for each in times for edge in each), math.inf]
        link.outages = list(zip(edges[::2], edges[1::2], strict=True))
        # What is still in a link's queue when it goes down is lost too.
        link.tap = lambda batch, link=link: [] if link.is_down(line.now) else [batch]
    return line


def turns(links, seconds, period=None, count=40):
    """Each link is up for so many seconds, when the one before it has had its turn."""
    period = period or links * seconds
    starts = [link * period / links for link in range(links)]
    return [[(start + n * period, start + n * period + seconds) for n in range(count)] for start in starts]


def capacity(passes, rate, until, memory=math.inf, restarts=()):
    """The bytes that could arrive by `until`. On a line, nothing beats sending all that can be sent.

    `rate` is in bits a second, headers included. `restarts` are times, each with the relay that is emptied.
    """
    edges = {edge for times in passes for each in times for edge in each} | {time for time, _ in restarts}
    held = np.array([math.inf] + [0.0] * len(passes))
    room = np.array([memory] * (len(passes) - 1) + [math.inf])
    for start, stop in pairwise([0, *sorted(edge for edge in edges if 0 < edge < until), until]):
        held[[relay for time, relay in restarts if time == start]] = 0
        flows = (
            np.array([any(a <= start < b for a, b in times) for times in passes]) * (stop - start) * rate / 8
        )
        for link in range(1, len(flows)):
            flows[link] = min(flows[link], held[link] + flows[link - 1])
        for link in reversed(range(len(flows) - 1)):
            flows[link] = min(flows[link], room[link] - held[link + 1] + flows[link + 1])
        held[:-1] -= flows
        held[1:] += flows
    return held[-1]


def deliver(line, transfer, limit, watch=lambda: None):
    """Until the sender has heard. Return the most that each node has held, the sender first."""
    peaks = np.zeros(len(line.nodes), int)

    def is_over():
        held = [transfer.sender._window.held_bytes, *(node.memory.used for node in line.nodes[1:])]
        np.maximum(peaks, held, out=peaks)
        watch()
        return transfer.sender.outcome

    line.run(limit, until=is_over)
    assert isinstance(transfer.sender.outcome, Done), transfer.sender.outcome
    assert transfer.received == transfer.data
    return peaks
