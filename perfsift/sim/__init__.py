"""Simulated fleets that return what was planted in them, and the service that the demo profiles."""

from perfsift.sim.events import EVENTS, LOOK_ALIKES, REGRESSIONS
from perfsift.sim.scoring import Scores, score
from perfsift.sim.simulation import Simulation, simulate
from perfsift.sim.sizes import SIZES
from perfsift.sim.truth import Planted

__all__ = ["EVENTS", "LOOK_ALIKES", "REGRESSIONS", "SIZES", "Planted", "Scores", "Simulation", "score", "simulate"]
