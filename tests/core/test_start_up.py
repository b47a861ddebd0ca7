import subprocess
import sys

PROGRAM = """
import sys
from perfsift.core.start_up import prepare_process

prepare_process()
import numpy as np
import pyarrow as pa
from perfsift.stats.seasons import stl

assert pa.default_memory_pool().backend_name == "system"
table = pa.table({"key": ["a", "a"], "value": np.arange(2)})
print(table.group_by("key").aggregate([("value", "sum")]).to_pylist(), "pandas" in sys.modules)
print(stl(np.tile([0.0, 2, 0, -2], 8), 4)[0][:4].round().astype(int).tolist(), "pandas" in sys.modules)
"""


def test_pandas_is_loaded_only_by_what_needs_it():
    lines = subprocess.check_output([sys.executable, "-c", PROGRAM], text=True).splitlines()
    assert lines == ["[{'key': 'a', 'value_sum': 1}] False", "[0, 2, 0, -2] True"]
