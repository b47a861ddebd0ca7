"""Runs detectors on benchmark results, for `analyze`, `evaluate` and `train`."""
