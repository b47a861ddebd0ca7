"""Keeps a store healthy over time."""
