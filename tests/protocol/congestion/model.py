"""One link, packet by packet, under the product's controller, pacer and measurements.

It carries no bytes, so it runs many times faster than a `VirtualLine`, and it has what the shim lacks: a
token bucket, loss behind the queue, a sender that spreads its packets out, and TCP.
"""

import heapq
import math
import random
from bisect import bisect_left
from collections import deque
from dataclasses import dataclass, field
from itertools import count

import numpy as np

from occnet.datagrams import NextHopId
from occnet.protocol.congestion.controller import make_controller
from occnet.protocol.congestion.measurements import LinkMeasurements
from occnet.protocol.link.incoming import IncomingLink
from occnet.protocol.link.pacer import Pacer
from occnet.protocol.node import CATCH_UP, TICK, Route

FRAME, PROBE = 1510, 266


@dataclass
class Bottleneck:
    """In netem's order: loss, the limit, then reordering or delay and rate. Times are in seconds."""

    rate: float = math.inf
    delay: float = 0.0
    jitter: float = 0.0
    normal: bool = False  # the jitter's distribution, which is otherwise uniform
    reorder: float = 0.0
    loss: float = 0.0
    run: float = 1.0  # the mean number of losses in a row
    late_loss: float = 0.0  # behind the queue, as on a radio
    limit: int = 1000  # packets, those in the delay line included
    buffer: float = math.inf  # bytes waiting for the rate
    burst: int = 0  # bytes that a token bucket lets through at once
    chances: list | None = None  # a capacity trace
    back: float = 0.0  # the return path's delay
    back_loss: float = 0.0
    is_down: bool = False  # in both directions
    rng: random.Random = field(default_factory=random.Random)

    def __post_init__(self):
        self._held, self._free, self._chance, self._is_losing = [], -math.inf, 0, False

    def stall(self, until):
        """Hold every packet until then, as a radio does in a handover."""
        self._free = until

    def arrival(self, now, size):
        """When a packet that is sent now arrives, or None."""
        rng, held = self.rng, self._held
        if self.is_down:
            return None
        if self.loss:
            if self.run == 1:
                self._is_losing = rng.random() < self.loss
            elif rng.random() < (1 if self._is_losing else self.loss / (1 - self.loss)) / self.run:
                self._is_losing = not self._is_losing
            if self._is_losing:
                return None
        while held and held[0] <= now:
            heapq.heappop(held)
        if len(held) >= self.limit:
            return None
        if self.reorder and rng.random() < self.reorder:
            return now
        ready = now
        if self.chances:
            self._chance = max(self._chance + size / FRAME, bisect_left(self.chances, now))
            ready = self.chances[min(math.ceil(self._chance), len(self.chances) - 1)]
        ready += self.delay
        if self.jitter:
            ready = max(now, ready + self.jitter * (rng.gauss() if self.normal else rng.uniform(-1, 1)))
        if self.rate < math.inf:
            per_byte = 8 / self.rate
            if self._free - ready > (self.buffer - size) * per_byte:
                return None
            self._free = max(self._free, ready - self.burst * per_byte) + size * per_byte
            ready = max(ready, self._free)
        heapq.heappush(held, ready)
        return None if self.late_loss and rng.random() < self.late_loss else ready


class Cubic:
    """A TCP flow (RFC 9438), clocked by its acknowledgements."""

    def __init__(self, link, start):
        self.link, self.arrivals = link, []
        self._window, self._peak, self._cut_at, self._friendly = 10.0, None, 0.0, 0.0
        self._flight = deque([(start, start, True)])  # when its fate is known, when sent, whether it arrived

    def run_until(self, time):
        flight = self._flight
        while flight[0][0] <= time:
            now, sent, arrived = flight.popleft()
            if not arrived and sent > self._cut_at:
                self._peak, self._cut_at = self._window, now
                self._window = self._friendly = max(2.0, 0.7 * self._window)
            elif arrived and self._peak is None:
                self._window += 1
            elif arrived:
                self._friendly += 0.53 / self._window
                cubic = self._peak + 0.4 * (now - self._cut_at - (0.75 * self._peak) ** (1 / 3)) ** 3
                self._window += min(0.5, max(0.0, max(cubic, self._friendly) - self._window) / self._window)
            while len(flight) < int(self._window):
                arrival = self.link.arrival(now, FRAME)
                known = max(flight[-1][0] if flight else now + 0.01, (arrival or now) + self.link.back + 2e-4)
                flight.append((known + self.link.rng.random() * 1e-4, now, arrival is not None))
                self.arrivals += [arrival] * (arrival is not None)


class ModelLink:
    """A sender and the far end of its link. `demand` is the rate that it has to send, and may be changed.

    `stalls` is how many times a second each end is kept from running, and `step` how often it runs otherwise.
    Unless `spaced`, each step's packets leave together, as they do behind a shim.
    """

    def __init__(
        self,
        link,
        seed=0,
        *,
        ceiling=None,
        tcp_from=None,
        stalls=0.0,
        step=2 * TICK,
        report_interval=0.012,
        spaced=True,
        controller=make_controller,
    ):
        link.rng.seed(seed)
        self.link, self.now = link, 0.0
        self.demand, self.frame = math.inf, FRAME
        self.measurements = LinkMeasurements(0)
        self.measurements.step = step
        self.controller = controller(self.measurements)
        self.controller.limit_to(ceiling)
        self.tcp = None if tcp_from is None else Cubic(link, tcp_from)
        self.sent, self.arrivals, self._delays = [], [], []  # of data packets
        self._stalls, self._report_interval, self._is_spaced = stalls, report_interval, spaced
        self._route = Route(NextHopId(0), step=step, room=CATCH_UP + step)
        self._pacer = Pacer(self.controller.pace(0.0), self._route)
        self._far_end = None
        self._numbers = count()
        self._forward, self._back = [], deque()
        self._waiting = 0.0  # packets
        self._next_report = self._last_step = self._last_sent = self._next_probe = self._wire_free = 0.0
        self._next_step = [0.0, 0.0]  # of the sender and the far end
        self._is_asked = False

    def run(self, until):
        while self.now < until:
            self.step()
        return self

    def step(self):
        """Run whichever end is due."""
        self.now, rng, step = min(self._next_step), self.link.rng, self._route.step
        end = self._next_step.index(self.now)
        (self._send, self._receive)[end]()
        self._next_step[end] += step * rng.uniform(0.9, 1.1)
        if self._stalls and rng.random() < self._stalls * step:
            self._next_step[end] += rng.uniform(0.005, 0.06)

    def cut(self, seconds):
        """Lose everything for so long. The node steps seldom meanwhile, and probes as the link returns."""
        stop, self.link.is_down = self.now + seconds, True
        self.run(min(stop, self.now + 1))
        while self.now < stop:
            self._next_step = [min(stop, self.now + max(1.0, seconds / 1000))] * 2
            self.step()
        self.link.is_down, self._next_probe = False, self.now
        self._last_sent = self.now
        return self

    def usual_delay(self, start):
        return float(np.median([d for d, t in zip(self._delays, self.arrivals, strict=True) if t >= start]))

    def carried(self, start, stop):
        """In bit/s, as are the next two."""
        return _rate(self.arrivals, start, stop)

    def offered(self, start, stop):
        return _rate(self.sent, start, stop)

    def tcp_carried(self, start, stop):
        return _rate(self.tcp.arrivals, start, stop)

    def _send(self):
        now, measurements, controller, pacer = self.now, self.measurements, self.controller, self._pacer
        self._waiting = min(
            self._waiting + self.demand * (now - self._last_step + 1e-9) / 8 / self.frame,
            4096 if self.demand == math.inf else 256,
        )
        self._last_step = now
        while self._back and self._back[0][0] <= now:
            if measurements.note_feedback(self._back.popleft()[1], now):
                controller.update(now)
        pacer.rate, frame = controller.pace(now), self.frame
        assert pacer.rate < 2e9, "the rate has run away"
        window = int(min(4096, (controller.window() - measurements.in_flight) / frame))
        ready = min(window, int(self._waiting))
        packets = min(ready, pacer.budget(now, frame)) if ready > 0 else 0
        if packets:
            self._waiting -= packets
            pacer.spend(packets * frame)
            self._last_sent, self._next_probe = now, now + 0.01
            # As the driver does, it sends in bursts of a millisecond.
            spacing, start = 8 * frame / pacer.rate, max(now, self._wire_free)
            spacing *= (self._is_spaced and spacing < TICK) * min(
                1.0, self._route.room / max(start - now + packets * spacing, 1e-9)
            )
            burst = max(2, min(8, int(0.001 * pacer.rate / 8 / frame)))
            self._wire_free = start + packets * spacing
            measurements.note_sent(packets, frame, now, start + (packets - 1) * spacing, spacing)
            for index in range(packets):
                self.sent.append(now)
                if arrival := self._put(start + index // burst * burst * spacing, frame):
                    self.arrivals.append(arrival)
                    self._delays.append(arrival - now)
        elif window <= 0 and now >= self._next_probe:
            self._next_probe = now + max(0.01, min(1.0, (now - self._last_sent) / 2), 16 * FRAME / pacer.rate)
            measurements.note_sent(1, PROBE, now, max(now, self._wire_free), 0.0)
            self._put(max(now, self._wire_free), PROBE)
        measurements.note_demand(ready > packets, now)
        if ready <= packets:
            pacer.rest()

    def _put(self, leaves, size):
        if self.tcp:
            self.tcp.run_until(leaves)
        number, arrival = next(self._numbers), self.link.arrival(leaves, size)
        if arrival is not None:
            heapq.heappush(self._forward, (arrival, number))
        return arrival

    def _receive(self):
        now, numbers = self.now, []
        while self._forward and self._forward[0][0] <= now:
            numbers.append(heapq.heappop(self._forward)[1])
        if numbers:
            self._far_end = self._far_end or IncomingLink(0, 0, None, numbers[0], now)
            self._far_end.admit(np.array(numbers), FRAME, None, now)
            self._is_asked = True
        if self._is_asked and now >= self._next_report - self._route.step / 4:
            self._is_asked, self._next_report = False, now + self._report_interval
            report = self._far_end.link_report(now)
            if self.link.rng.random() >= self.link.back_loss and not self.link.is_down:
                self._back.append((now + self.link.back, report))


def _rate(times, start, stop):
    return 8 * FRAME * sum(start <= time < stop for time in times) / (stop - start)
