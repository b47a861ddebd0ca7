"""Scans service metrics: latency, throughput, errors and memory."""
