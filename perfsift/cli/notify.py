"""Send pending notifications to Slack, webhooks, email and Grafana.

`scan` and `serve` do this by themselves. Each channel is told of a regression once, and once more when it ends.
"""

import argparse
import time

from perfsift.core.errors import ConfigError, printable
from perfsift.core.units import counted

EXAMPLE = "perfsift notify --dry-run"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--dry-run", action="store_true", help="list what is pending, and send nothing")


def run(options: argparse.Namespace) -> int:
    from perfsift.config.file import load_config
    from perfsift.notify.notifying import notify, owed_news
    from perfsift.state import State

    config = load_config(options.config)
    if not config.notify.channels:
        raise ConfigError("there is no channel to notify", "List one under `notify` in pipeline.yaml.", "notify")
    if options.dry_run:
        earlier = {delivery.key: delivery for delivery in State.of(config).deliveries.all()}
        failed = {key for key, delivery in earlier.items() if delivery.error}
        owed = owed_news(config, earlier, int(time.time()))
        for key, (channel, news) in owed.items():
            failure = (
                f" (failed {counted(earlier[key].attempts, 'time')}: {earlier[key].error})" if key in failed else ""
            )
            print(printable(f"{channel.name}: {news.title}{failure}"))
        print(f"{counted(len(owed), 'message')} to send.")
    else:
        print(f"Sent {counted(len(notify(config, retry=True)), 'message')}.")
    return 0
