"""Reads service metrics, such as latency or throughput: a file for each kind of source."""
