"""Detectors that see a whole series at once. `detect.registry` lists them."""
