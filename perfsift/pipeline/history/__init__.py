"""Drives `perfsift history`."""
