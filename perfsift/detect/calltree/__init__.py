"""Traces rises in the call tree: the traffic that each runs under, what explains it, and what only moved."""
