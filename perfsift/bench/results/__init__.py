"""Benchmark results that are stored run by run, and the gate on a pull request."""
