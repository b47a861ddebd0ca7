"""Reading benchmark results, from tables and from the output of benchmark tools."""

from perfsift.ingest.results.readers import read_results
from perfsift.ingest.results.reading import Reading

__all__ = ["Reading", "read_results"]
