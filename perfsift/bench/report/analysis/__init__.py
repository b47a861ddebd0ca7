"""What `analyze` and `evaluate` show."""
