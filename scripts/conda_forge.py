"""Installs packages from conda-forge where there is no micromamba: conda_forge.py FOLDER PACKAGE..."""

import asyncio
import os
import sys

import rattler


async def create(folder: str, *packages: str) -> None:
    records = await rattler.solve(["conda-forge"], packages, virtual_packages=rattler.VirtualPackage.detect())
    await rattler.install(records, folder, show_progress=False)


asyncio.run(create(*sys.argv[1:]))
os._exit(0)  # rattler's threads can abort an interpreter that shuts down
