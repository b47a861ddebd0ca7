"""A scan's look at service metrics: latency, throughput, errors and memory."""
