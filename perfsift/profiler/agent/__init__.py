"""Profiles the configured services without end. `running` is its main loop."""
