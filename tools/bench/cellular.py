"""Made-up capacity traces that change as fast as a phone's does in a moving car."""

import random

_BITS_PER_CHANCE = 8 * 1500


def cellular_trace(
    seed: int, seconds: float, mean: float = 8e6, spread: float = 0.8, hold: float = 0.2, gaps: float = 0.0
) -> list[float]:
    """The times at which a packet may cross.

    The rate is drawn afresh about every `hold` seconds, from a log-normal distribution with this `mean` and a
    sigma of `spread`. In a share `gaps` of the draws it is nil.
    """
    rng, now, chances = random.Random(seed), 0.0, []
    while now < seconds:
        stop, rate = now + rng.expovariate(1 / hold), mean * rng.lognormvariate(-(spread**2) / 2, spread)
        if rng.random() >= gaps:
            while (now := now + rng.expovariate(rate / _BITS_PER_CHANCE)) < stop:
                chances.append(round(now, 3))
        now = stop
    return chances
