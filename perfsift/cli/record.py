"""Profile a command or a running process, with its children.

The samples go into the store, or with --output into a file of folded stacks.
"""

import argparse
from pathlib import Path

from perfsift.cli import arguments
from perfsift.core.errors import InputError

EXAMPLE = "perfsift record --service shop --revision 3f2a9c1 -- python serve.py"

MAX_RATE = 1000


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--service", type=arguments.service, help="whose samples these are (default: the only configured service)")
    add("--revision", help="the commit that the program runs")
    add(
        "--type",
        choices=("cpu", "wait", "memory"),
        default="cpu",
        help="time on the CPU, time off it, or the growth of memory (default: cpu)",
    )
    add("--rate", type=_rate, default=99, metavar="HZ", help="samples per second of CPU time (default: 99)")
    add("--duration", type=_duration, help="stop after this long, such as 30s (default: when the program ends)")
    add(
        "--sampler",
        choices=("auto", "libbpf", "bcc", "py-spy"),
        default="auto",
        help="(default: auto, the first of the others that works)",
    )
    add("--kernel-frames", action="store_true", help="also record kernel frames, to show the cost of system calls")
    add("--output", type=Path, metavar="FILE", help="write folded stacks to this file instead of the store")
    add("--pid", type=int, metavar="N", help="a running process, which is left running")
    add("command", nargs=argparse.REMAINDER, metavar="-- COMMAND", help="a command to start")


def run(options: argparse.Namespace) -> int:
    from perfsift.config.file import load_config
    from perfsift.profiler.destinations import Destination, FoldedFile, StoredService
    from perfsift.profiler.recorder import Recorder
    from perfsift.profiler.recording import Recording

    command = options.command[1:] if options.command[:1] == ["--"] else options.command
    if bool(command) == (options.pid is not None):
        cause = "both a process and a command are given" if command else "there is nothing to record"
        raise InputError(cause, "Give either --pid N or, after all options, -- COMMAND.")
    config = load_config(options.config)
    name = options.service or (next(iter(config.services)) if len(config.services) == 1 else "")
    if not name and not options.output:
        cause = f"the services {', '.join(config.services)} are" if config.services else "no service is"
        raise InputError(f"{cause} configured", "Name one with --service, or write a file with --output.")
    service = config.service(name)
    destination: Destination = FoldedFile(options.output) if options.output else StoredService(config, name)
    with Recorder(options.rate, options.sampler, service.roots, options.kernel_frames, [options.type]) as recorder:
        recording = Recording(recorder, destination, options.revision, options.duration)
        return recording.of_command(command) if command else recording.of_process(options.pid)


def _rate(text: str) -> int:
    if not text.isdecimal() or not 1 <= int(text) <= MAX_RATE:
        raise argparse.ArgumentTypeError(f"{text!r} is not a rate; write a whole number from 1 to {MAX_RATE}")
    return int(text)


def _duration(text: str) -> float:
    if not (seconds := arguments.duration(text)):
        raise argparse.ArgumentTypeError("the duration must be above 0; write a duration such as 30s")
    return seconds
