"""Write a commented pipeline.yaml, and its JSON Schema for editors."""

import argparse
import json
from importlib.resources import files
from pathlib import Path

from perfsift.cli import arguments
from perfsift.errors import ConfigError, InputError

EXAMPLE = "perfsift init --service shop --repo ../shop"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--service", type=arguments.service, help="a first service to list")
    parser.add_argument("--repo", type=Path, metavar="FOLDER", help="that service's git repository")
    parser.add_argument("--schema", action="store_true", help="only print the schema")


def run(options: argparse.Namespace) -> int:
    from perfsift.config.schema import json_schema
    from perfsift.config_file import DEFAULT_FILE

    schema = json.dumps(json_schema(), indent=2)
    if options.schema:
        print(schema)
        return 0
    if options.repo and not options.service:
        raise InputError("a repository belongs to a service", "Name that with --service.", "--repo")
    path: Path = options.config or DEFAULT_FILE
    schema_path = path.with_name("pipeline.schema.json")
    text = f"# yaml-language-server: $schema={schema_path.name}\n{_template(options.service, options.repo, path)}"
    try:
        with path.open("x", encoding="utf-8") as file:
            file.write(text)
        schema_path.write_text(f"{schema}\n")
    except FileExistsError:
        raise ConfigError("this file is there already", "Edit it, or move it away first.", str(path)) from None
    except OSError as error:
        raise ConfigError(f"cannot write it ({error.strerror})", "Check the folder.", str(path)) from error
    print(f"Wrote {path} and {schema_path}. `perfsift doctor` checks the settings and this machine.")
    return 0


def _template(service: str | None, repo: Path | None, path: Path) -> str:
    import os

    import yaml

    def quoted(text: str) -> str:
        return yaml.safe_dump(text, default_style='"', allow_unicode=True, width=float("inf")).strip()

    text = files("perfsift.config").joinpath("template.yaml").read_text(encoding="utf-8")
    if repo:
        text = text.replace("#~ repo: ../shop", f"repo: {quoted(os.path.relpath(repo, path.parent))}")
    return text.replace("#~ shop:", f"{quoted(service)}:") if service else text
