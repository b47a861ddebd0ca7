"""Take pushed profiles, run the scans on their schedule, and serve the API and the pages.

It listens on loopback. Any other address needs tokens, in PERFSIFT_PUSH_TOKEN, PERFSIFT_READ_TOKEN and
PERFSIFT_TRIAGE_TOKEN. SIGTERM or Ctrl-C ends it, with nothing lost.
"""

import argparse
import ipaddress

from perfsift.core.start_up import prepare_process

EXAMPLE = "perfsift serve --port 7420"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--host", type=_host, default="127.0.0.1", help="an IP address (default: 127.0.0.1)")
    parser.add_argument("--port", type=_port, default=7420, metavar="P", help="0 takes a free one (default: 7420)")


def run(options: argparse.Namespace) -> int:
    prepare_process()
    from perfsift.config.file import load_config
    from perfsift.config.values import Address
    from perfsift.server.listening import serve

    serve(load_config(options.config), Address(options.host, options.port))
    return 0


def _host(text: str) -> str:
    try:
        return str(ipaddress.ip_address("127.0.0.1" if text == "localhost" else text.strip("[]")))
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not an IP address, such as 127.0.0.1 or 0.0.0.0") from None


def _port(text: str) -> int:
    if not text.isdecimal() or int(text) > 65535:
        raise argparse.ArgumentTypeError(f"{text!r} is not a port; write a whole number up to 65535")
    return int(text)
