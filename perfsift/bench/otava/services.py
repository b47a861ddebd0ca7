"""The settings of outside services, each of which is also a flag and a variable."""

SERVICE_KEYS = {
    "graphite.url": "GRAPHITE_ADDRESS",
    "grafana.url": "GRAFANA_ADDRESS",
    "grafana.user": "GRAFANA_USER",
    "grafana.password": "GRAFANA_PASSWORD",
    "grafana.token": "GRAFANA_TOKEN",
    "slack.token": "SLACK_BOT_TOKEN",
    "slack.api_url": "SLACK_API_URL",
    "postgres.hostname": "POSTGRES_HOSTNAME",
    "postgres.port": "POSTGRES_PORT",
    "postgres.username": "POSTGRES_USERNAME",
    "postgres.password": "POSTGRES_PASSWORD",
    "postgres.database": "POSTGRES_DATABASE",
}


def flag_of(key: str) -> str:
    return "--" + key.replace(".", "-").replace("_", "-")
