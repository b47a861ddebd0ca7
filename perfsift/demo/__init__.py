"""The real program that the demo profiles, and its history. `shop/` is its source as first committed."""

from perfsift.demo.repository import BURST, CALM, READY, DemoRepository
from perfsift.demo.steps import STEPS, Step

__all__ = ["BURST", "CALM", "READY", "STEPS", "DemoRepository", "Step"]
