"""A regression of a profile, a metric or a benchmark: its record, its life, and what people say of it in triage."""
