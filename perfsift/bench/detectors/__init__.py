"""Change point detectors for benchmark results.

To add one, write a class with the `Detector` interface of `detect.interface`, and list it in `registry`.
"""
