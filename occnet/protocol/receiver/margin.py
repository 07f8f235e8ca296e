"""How much of its parity a one-way transfer has used: the only gauge that a diode's operator has."""

import math
from typing import NamedTuple

from occnet.coding.outer.sizing import share_needed
from occnet.limits import MAX_ONE_WAY_LOSS, MAX_PARITY

# If this share of the blocks fall short, the cause is the links' steady loss and not a burst.
_WIDESPREAD = 0.5
# What a lean sweep has in hand, and a point more, on top of the loss that the shortfall shows.
_LOSS_MARGIN = 0.025


class Margin(NamedTuple):
    """Of one generation. A transfer's margin is that of its worst."""

    used: int  # the symbols that the blocks lacked
    parity: int  # the symbols that were sent to make up for that
    symbols: int = 0  # of data
    parity_lost: int = 0
    short_share: float = 0.0  # of the blocks
    stated_loss: float = 0.0

    @property
    def ratio(self) -> float:
        return self.used / max(1, self.parity)

    @property
    def needed_parity(self) -> float | None:
        """The `--parity` that would have sufficed, if any would."""
        in_one_burst = 0 if self.short_share >= _WIDESPREAD else self.parity_lost
        share = share_needed(self.symbols + in_one_burst, self.used + in_one_burst)
        return share if share <= MAX_PARITY else None

    @property
    def needed_loss(self) -> float | None:
        """The `--expect-loss` that would have, if the loss was steady."""
        if self.short_share < _WIDESPREAD:
            return None
        loss = 1 - (1 - self.stated_loss) * (1 - self.used / self.symbols) + _LOSS_MARGIN
        return min(MAX_ONE_WAY_LOSS, math.ceil(100 * loss) / 100)

    def describe_shortfall(self) -> str:
        remedies = {"--parity": self.needed_parity, "--expect-loss": self.needed_loss}
        advice = " or ".join(f"{option} {share:.0%}" for option, share in remedies.items() if share)
        lost = f", of which {self.parity_lost} were lost" if self.parity_lost else ""
        shortfall = f"the blocks lacked {self.used} symbols and the parity had {self.parity}{lost}"
        return f"{shortfall}; {advice} would have sufficed" if advice else shortfall


def worse(first: Margin | None, second: Margin | None) -> Margin | None:
    return max(filter(None, (first, second)), key=lambda margin: (margin.ratio, margin.parity), default=None)


class DecodingProgress(NamedTuple):
    """The driver's report after each block of the outer code."""

    retained_bytes: int = 0  # the memory of blocks that wait for their generation to be whole
    recovered: int = 0  # symbols, since the last report
    margin: Margin | None = None  # of the generations that are whole
    shortfall: Margin | None = None  # of those that are not
