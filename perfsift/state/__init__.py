"""All that changes: regressions, triage, deploys and notifications sent."""
