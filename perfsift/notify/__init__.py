"""News of regressions, and the clients that carry it to Slack, webhooks, email and Grafana."""
