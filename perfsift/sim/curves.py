"""Shapes in time. Each is an array with one value for each bin of the simulation."""

import numpy as np

from perfsift.core.model import Floats
from perfsift.core.units import DAY, HOUR
from perfsift.sim.sizes import BEGIN, END


class Curves:
    def __init__(self, width: int, rng: np.random.Generator) -> None:
        self.width = width
        self.times = np.arange(BEGIN, END, width)  # when each bin starts
        self._rng = rng

    def flat(self) -> Floats:
        return np.ones(len(self.times))

    def rise(self, start: float, length: float = 0) -> Floats:
        """From 0 to 1 in a straight line. A change may begin in the middle of a bin."""
        return np.clip((self.times + self.width - start) / (length + self.width), 0.0, 1.0)

    def during(self, start: float, length: float) -> Floats:
        return self.rise(start) - self.rise(start + length)

    def fading(self, start: float, half_life: float) -> Floats:
        """Returns 0 until `start`, and then an exponential decay from 1."""
        left: Floats = np.exp2(-np.maximum(self.times - start, 0) / half_life)
        return self.rise(start) * left

    def recurring(self, period: int, length: float) -> Floats:
        """1 for `length` seconds of every period, and 0 otherwise."""
        return np.where((self.times + self._rng.integers(period)) % period < length, 1.0, 0.0)

    def daily(self, depth: float, peak_hour: float) -> Floats:
        """Around 1, with a main peak and a lesser one, as people's days have."""
        angle = 2 * np.pi * (self.times - peak_hour * HOUR) / DAY
        return 1 + depth * (0.8 * np.cos(angle) + 0.3 * np.cos(2 * angle + 1))

    def weekly(self, depth: float) -> Floats:
        """Around 1, with a level of its own for each day of the week."""
        days = np.arange(BEGIN // DAY - 1, END // DAY + 1)
        levels = 1 + depth * self._rng.uniform(-1, 1, 7)
        return np.interp(self.times, (days + 0.5) * DAY, levels[days % 7])

    def red_noise(self, spread: float, memory: float, heavy_tails: bool = False) -> Floats:
        """Returns noise around 1: the exponential of an AR(1) process with a correlation time of `memory` seconds."""
        count, kept = len(self.times), np.exp(-self.width / memory)
        shocks = self._rng.standard_t(3, count).clip(-25, 25) / 3**0.5 if heavy_tails else self._rng.normal(size=count)
        response = np.sqrt(1 - kept**2) / (1 - kept * np.exp(-2j * np.pi * np.fft.rfftfreq(count)))
        return np.exp(spread * np.fft.irfft(np.fft.rfft(shocks) * response, count))
