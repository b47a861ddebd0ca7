"""Shows regressions and scans to people and to programs."""
