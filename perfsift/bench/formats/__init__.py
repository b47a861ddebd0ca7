"""Reading benchmark results, from tables and from the output of benchmark tools."""

from perfsift.bench.formats.readers import read_results
from perfsift.bench.formats.reading import Reading

__all__ = ["Reading", "read_results"]
