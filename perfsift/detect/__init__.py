"""Change-point methods and filters. They take arrays and records, and return records."""
