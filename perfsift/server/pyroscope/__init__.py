"""Pyroscope's two ways to push, so that its clients need only another address."""
