"""A regression's life: its statuses, triage and recovery."""
