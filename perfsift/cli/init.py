"""Find the services that run here, and write a commented pipeline.yaml with them.

On a terminal it asks about each. Otherwise it marks them for review, and comments out those whose code is elsewhere.
"""

import argparse
import json
import sys
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from perfsift.cli import arguments
from perfsift.core.errors import ConfigError, InputError, MachineError, printable
from perfsift.core.optional import is_installed

if TYPE_CHECKING:
    from perfsift.profiler.discovery.services import Discovered, DiscoveredService

EXAMPLE = "perfsift init --service shop --repo ../shop"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--service", type=arguments.service, help="the one service to list, whether or not it runs")
    parser.add_argument("--repo", metavar="FOLDER_OR_URL", help="that service's git repository")
    parser.add_argument(
        "--pid", type=int, action="append", default=[], help="take this process's service, and look for no other"
    )
    parser.add_argument("--yes", action="store_true", help="take every service that is found, without asking")
    parser.add_argument("--schema", action="store_true", help="only print the schema")


def run(options: argparse.Namespace) -> int:
    from perfsift.config.file import DEFAULT_FILE
    from perfsift.config.remotes import Remote, location_of
    from perfsift.config.schema import json_schema
    from perfsift.profiler.discovery import settings_file

    schema = json.dumps(json_schema(), indent=2)
    if options.schema:
        print(schema)
        return 0
    if options.repo and not options.service:
        raise InputError("a repository belongs to a service", "Name that with --service.", "--repo")
    try:
        options.repo = options.repo and location_of(options.repo)
    except ValueError as error:
        cause, _, remedy = str(error).partition("; ")
        raise InputError(cause, f"{remedy.capitalize()}.", "--repo") from None
    path: Path = options.config or DEFAULT_FILE
    there_already = ConfigError("this file is there already", "Edit it, or move it away first.", str(path))
    if path.exists():  # before any question is asked
        raise there_already
    folder, schema_path, seen = path.parent.resolve(), path.with_name("pipeline.schema.json"), _discover(options.pid)
    is_interactive = not (options.service or options.pid or options.yes) and _has_terminal()
    active, inactive = (
        _select_interactively(seen.services, folder)
        if is_interactive
        else _select_by_flags(seen.services, options, folder)
    )
    text = settings_file.settings_text(active, inactive, is_interactive, folder)
    if options.service and not any(found.name == options.service for found in active):
        text = settings_file.with_example_as(text, options.service, options.repo, folder)
    try:
        with path.open("x", encoding="utf-8") as file:
            file.write(f"# yaml-language-server: $schema={schema_path.name}\n{text}")
        schema_path.write_text(f"{schema}\n")
    except FileExistsError:
        raise there_already from None
    except OSError as error:
        raise ConfigError(f"cannot write it ({error.strerror})", "Check the folder.", str(path)) from error
    for found in () if is_interactive else active:
        _show(found, folder)
    for found in () if is_interactive else inactive:
        print(printable(f"Commented out: {found.name}, {settings_file.origin(found)}, in {found.sources.folder}"))
    if seen.unreadable and not options.pid:
        print(f"Some processes ({seen.unreadable}) are not this user's to look at. Root may find more services.")
    print(f"Wrote {path} and {schema_path}. {_next_step(bool(active), bool(inactive), is_interactive)}")
    if isinstance(options.repo, Remote) and not options.repo.setting.startswith(options.repo.url):
        print("The URL was written without its credentials. Give those to git's credential helper.")
    if not is_installed("pyarrow"):
        print("Only the agent is installed here, so set `agent.server` in that file to the URL of a `perfsift serve`.")
    print("Then `perfsift doctor` checks the settings and this machine, and `perfsift agent` starts sampling.")
    return 0


def _discover(pids: list[int]) -> "Discovered":
    from perfsift.profiler.discovery.services import Discovered, discover_services

    try:
        return discover_services(pids)
    except MachineError:  # without a /proc the file is still of use, for ingesting and scanning
        if pids:
            raise
        return Discovered([], 0)


def _has_terminal() -> bool:
    return bool(sys.stdin) and sys.stdin.isatty() and sys.stdout.isatty()


def _select_by_flags(
    services: list["DiscoveredService"], options: argparse.Namespace, folder: Path
) -> tuple[list["DiscoveredService"], list["DiscoveredService"]]:
    """Return the services to enable and those to comment out. The agent must not sample what nobody meant."""
    repo = options.repo.resolve() if isinstance(options.repo, Path) else None

    def is_the_named_one(found: "DiscoveredService") -> bool:
        is_in_repo = isinstance(found.sources.repo, Path) and found.sources.repo.resolve() == repo
        return bool(options.pid) or (not found.false_matches and (is_in_repo or found.name == options.service))

    def is_meant(found: "DiscoveredService") -> bool:
        return bool(options.pid) or (
            not found.false_matches and (options.yes or (not options.service and found.is_at(folder)))
        )

    parts = [found for found in services if options.service and is_the_named_one(found)]
    active = [found for found in services if found not in parts and is_meant(found)]
    inactive = [found for found in services if found not in parts and found not in active]
    if parts:
        rules = tuple(dict.fromkeys(rule for found in parts for rule in found.rules))
        pids = tuple(pid for found in parts for pid in found.pids)
        false_matches = tuple(pid for found in parts for pid in found.false_matches if pid not in pids)
        sources = replace(parts[0].sources, repo=options.repo or parts[0].sources.repo)
        active.insert(
            0,
            replace(
                parts[0], name=options.service, rules=rules, pids=pids, false_matches=false_matches, sources=sources
            ),
        )
    return active, inactive


def _select_interactively(
    services: list["DiscoveredService"], folder: Path
) -> tuple[list["DiscoveredService"], list["DiscoveredService"]]:
    active: list[DiscoveredService] = []
    for number, found in enumerate(services):
        _show(found, folder)
        try:
            if _agrees("Sample this service?", default=not found.false_matches):
                taken = {other.name for other in (*active, *services[number + 1 :])}
                while (name := input(f"Its name [{found.name}]: ").strip() or found.name) in taken:
                    print("Another service has that name.")
                active.append(replace(found, name=name))
        except EOFError:
            print()
            break
    return active, [found for found in services if all(found.pids != accepted.pids for accepted in active)]


def _agrees(question: str, default: bool) -> bool:
    answers = {"": default, "y": True, "yes": True, "n": False, "no": False}
    while (answer := input(f"{question} [{'Y/n' if default else 'y/N'}] ").strip().lower()) not in answers:
        print("Answer y or n.")
    return answers[answer]


def _show(found: "DiscoveredService", folder: Path) -> None:
    from perfsift.profiler.discovery.settings_file import origin, service_lines

    lines = [f"{found.name}, {origin(found)}:", *service_lines(found, folder)[1:], ""]
    print(*map(printable, lines), sep="\n")


def _next_step(has_active: bool, has_inactive: bool, is_interactive: bool) -> str:
    if has_active:
        return "Its comments show the other settings." if is_interactive else "Check what it marks with REVIEW."
    if has_inactive:
        return "To sample a service, remove the `#? ` from its lines there."
    return "No running service was found: give yours a rule under `processes`, or run this again while it runs."
