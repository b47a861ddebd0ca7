"""The sequential test: a confidence sequence, which holds however often it is looked at."""

from dataclasses import dataclass

import numpy as np

from perfsift.core.model import Floats

FALSE_ALARMS = 0.01  # of harmless releases, over all looks and all functions
# "Fine" needs every bound to hold at once, so each needs no correction for their number (an intersection-union test).
_NINETY_PERCENT = 1.28


@dataclass(frozen=True, eq=False)
class Estimate:
    """The levels of some stack sets before and after, with the standard error of each change."""

    before: Floats
    after: Floats
    error: Floats

    @property
    def size(self) -> Floats:
        return self.after - self.before

    @property
    def upper_bound(self) -> Floats:
        return self.size + _NINETY_PERCENT * self.error


def radius(error: Floats | float, scale: float, tests: int) -> Floats:
    """Return how far from the truth an estimate with this standard error ever strays, in one of so many `tests`.

    It is Robbins's normal-mixture boundary (Howard, Ramdas, McAuliffe and Sekhon, 2021), written in terms of the error.
    It is tightest for changes of about `scale`, and fails with the probability `FALSE_ALARMS`.
    """
    noise = np.maximum(error / scale, 1e-6) ** 2
    found: Floats = error * np.sqrt((1 + noise) * (np.log1p(1 / noise) + 2 * np.log(tests / FALSE_ALARMS)))
    return found
