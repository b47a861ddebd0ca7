"""Profiles and metrics in Parquet. The only code that knows their schemas and file names."""

from perfsift.store.samples import Store
from perfsift.store.writing import Written

__all__ = ["Store", "Written"]
