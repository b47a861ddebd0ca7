"""Judge one release against the one before it, or a canary against its control.

The answer is slower, fine or undecided. It needs no history, and may be asked as often as you like.
"""

import argparse
import logging
import time

from perfsift.cli import arguments
from perfsift.core.errors import EXIT_REGRESSION, InputError, TooLittleDataError
from perfsift.core.start_up import prepare_process

EXAMPLE = "perfsift check --service shop --revision 3f2a9c1 --wait 15m --fail-on-regression"

_LOOK_EVERY = 20

log = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--service", type=arguments.service, help="(default: the only one)")
    add("--revision", help="the release (default: the newest)")
    add("--against", metavar="REVISION", help="its control (default: the one that ran before it, or beside it)")
    add("--as-of", type=arguments.time, metavar="TIME", help="use only the samples before this time")
    add(
        "--wait",
        type=arguments.duration,
        default=0,
        metavar="DURATION",
        help="look again until it is decided, this long",
    )
    arguments.add_type(parser, "all that the service has")
    add("--format", choices=("text", "json", "markdown"), default="text", help="(default: text)")
    gate = f"exit with status {EXIT_REGRESSION} if it is slower, and {TooLittleDataError.exit_code} if undecided"
    add("--fail-on-regression", action="store_true", help=gate)


def run(options: argparse.Namespace) -> int:
    prepare_process()
    from perfsift.config.file import load_config
    from perfsift.core.units import END_OF_TIME
    from perfsift.queries.checking import check_types, only_service
    from perfsift.report.releases import check_json, check_lines, check_markdown
    from perfsift.report.terminal import show, working
    from perfsift.scan.requests import pull_requests
    from perfsift.store import Store
    from perfsift.store.inbox import take_in_or_warn

    if options.wait and options.as_of is not None:
        raise InputError("the past does not change, so there is nothing to wait for", "Leave out --wait or --as-of.")
    config, deadline, said = load_config(options.config), time.monotonic() + options.wait, ""
    while True:
        take_in_or_warn(config)
        name, now = only_service(config, options.service), int(time.time())
        as_of = min(now + 1 if options.as_of is None else options.as_of, END_OF_TIME)
        pull_requests(Store.of(config), name, config.service(name), now)
        with working("Checking"):
            check = check_types(config, name, options.revision, options.against, as_of, options.type, fetch=not said)
        if check.verdict != "undecided" or (left := deadline - time.monotonic()) <= 0:
            break
        if check.reason != said:
            log.info("waiting, as %s", said := check.reason)
        time.sleep(min(left, _LOOK_EVERY, config.agent.interval))

    if options.format == "json":
        print(check_json(check).as_text())
    elif options.format == "markdown":
        print(check_markdown(check), end="")
    else:
        show(list(check_lines(check)))
    if options.fail_on_regression and check.verdict == "undecided":
        raise TooLittleDataError("the release is undecided", "Give it longer with --wait, or widen `check.margin`.")
    return EXIT_REGRESSION if options.fail_on_regression and check.verdict == "slower" else 0
