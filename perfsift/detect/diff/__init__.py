"""Compares two profiles, for `perfsift diff`."""
