"""Samples in Parquet, and what scans conclude in SQLite. The only code that knows SQL, schemas and file names."""

from perfsift.store.samples import Store
from perfsift.store.writing import Written

__all__ = ["Store", "Written"]
