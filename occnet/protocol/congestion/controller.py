"""What a link asks of whatever decides its rate."""

import math
from collections.abc import Callable
from typing import Protocol

from occnet.protocol.congestion.measurements import LinkMeasurements
from occnet.protocol.congestion.phases import DelayController


class Controller(Protocol):
    """Rates are bits per second and sizes are bytes, both in whole frames."""

    def limit_to(self, ceiling: float | None) -> None:
        """The rate that the user has given for this link, if any."""

    def pace(self, now: float) -> float:
        """The rate to send at just now."""

    def window(self) -> float:
        """The most to have in flight."""

    def update(self, now: float) -> None:
        """A report has added to the link's measurements."""


ControllerFactory = Callable[[LinkMeasurements], Controller]


def make_controller(link: LinkMeasurements) -> Controller:
    """The controller of a link with feedback. A test may give a node another `ControllerFactory`."""
    return DelayController(link)


class FixedRate:
    """The controller of a one-way link. It never hears anything, so it keeps to the rate that it is given."""

    def __init__(self) -> None:
        self._rate = 0.0

    def limit_to(self, ceiling: float | None) -> None:
        self._rate = ceiling or self._rate

    def pace(self, now: float) -> float:
        return self._rate

    def window(self) -> float:
        return math.inf

    def update(self, now: float) -> None:
        """The rate depends on no measurement."""
