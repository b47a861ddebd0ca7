"""The settings of `pipeline.yaml`, with their defaults: a module for each section. `file` reads them."""

from perfsift.config.root import Config
from perfsift.config.scans import Scan
from perfsift.config.services import Service

__all__ = ["Config", "Scan", "Service"]
