"""Detectors that see one point after another, and the ways to fuse them (van der Horst, TU Delft, 2021)."""
