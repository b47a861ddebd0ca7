"""Reads from the store what reports and pages show. Nothing here writes."""
