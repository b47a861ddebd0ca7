"""Takes the agent's version, and the bounds of its libraries, from the whole project."""

import tomllib
from pathlib import Path

from hatchling.metadata.plugin.interface import MetadataHookInterface
from packaging.requirements import Requirement


class PartOfTheProject(MetadataHookInterface):
    def update(self, metadata):
        project = tomllib.loads(Path(self.root, "../pyproject.toml").read_text(encoding="utf-8"))["project"]
        requirements = {Requirement(line).name: line for line in project["dependencies"]}
        metadata.update({key: project[key] for key in ("description", "requires-python", "scripts")})
        metadata["dependencies"] = [requirements[name] for name in self.config["libraries"]]
        metadata["version"] = f"{project['version']}+agent"  # or pip would take it for the whole, and add nothing
