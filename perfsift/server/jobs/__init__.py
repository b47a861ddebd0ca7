"""The background jobs: storing pushes, scans, compaction and notifications."""
