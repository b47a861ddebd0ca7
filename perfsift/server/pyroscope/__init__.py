"""Pyroscope's two ways to push, so that its clients need only another address."""

from perfsift.server.pyroscope.routes import router

__all__ = ["router"]
