"""All about benchmarks: their formats, detectors, stored results and histories."""
