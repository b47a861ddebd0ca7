"""Finds the rise in one series, and tells whether it lasts."""
