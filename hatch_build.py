"""Compiles the BPF program into the wheel or, for an editable install, into the checkout."""

import sys
from pathlib import Path

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

PROJECT = Path(__file__).resolve().parent  # also where the build is that of agent/


class CompileSampler(BuildHookInterface):
    def initialize(self, version, build_data):
        sys.path.insert(0, str(PROJECT))
        from perfsift.ebpf.compiled import object_path, read_object

        read_object()
        path = object_path().relative_to(PROJECT)
        if not object_path().is_file():
            raise OSError(f"cannot write {path}; build from a folder that you may write to")
        build_data["artifacts"].append(f"/{path.as_posix()}")
