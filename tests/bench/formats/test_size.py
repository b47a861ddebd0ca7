import io
import json
from contextlib import suppress

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from perfsift.core.errors import InputError, TooLargeError

MANY = range(8000)  # its square is beyond the limit


def parquet(table):
    pq.write_table(table, file := io.BytesIO())
    return file.getvalue()


SPARSE = {
    "short rows": lambda: ",".join(f"m{n}" for n in MANY) + "\n" + ("1," * 7999 + "1\n") * 40 + "1\n" * 8000,
    "records": lambda: [{f"m{n}": 1} for n in MANY],
    "short columns": lambda: {"long": list(MANY)} | {f"m{n}": [1] for n in MANY},
    "numbered rows": lambda: {f"m{n}": {str(n): 1} for n in MANY},
    "lent fields": lambda: [{f"m{n}": 1 for n in MANY} | {"rows": [{"value": 1}] * 8000}],
    "runs of a tool": lambda: "".join(f"commit: c{n}\nBenchmarkA{n} 1 2 ns/op\n" for n in MANY),
}


@pytest.mark.parametrize("kind", SPARSE)
def test_a_small_file_that_asks_for_a_huge_table_is_refused(read, kind):
    with pytest.raises(TooLargeError, match="more than 50,000,000 cells"):
        read(SPARSE[kind]())


def test_the_lists_of_a_parquet_file_count_as_cells(read, monkeypatch):
    monkeypatch.setattr("perfsift.tables.table.MAX_CELLS", 100)
    with pytest.raises(TooLargeError):
        read(parquet(pa.table({"value": [[1.0] * 101]})))


SOUND = {"run": [1, 2, 3], "name": ["a", None, "a"], "value": [[1.0], [2.0, 3.0], None]}


@settings(derandomize=True, deadline=None, max_examples=100, suppress_health_check=list(HealthCheck), database=None)
@given(st.randoms(use_true_random=False))
def test_any_damage_to_parquet_gives_series_or_a_clear_error(read, random):
    data = bytearray(parquet(pa.table(SOUND)))
    data[random.randrange(4, len(data))] = random.randrange(256)
    with suppress(InputError):
        assert all(len(one.values) == len(one.runs) for one in read(bytes(data)).values())


def test_parquet_reads_as_json_does(read):
    found = [read(content)["a"].values.tolist() for content in (parquet(pa.table(SOUND)), json.dumps(SOUND))]
    assert found[0] == pytest.approx(found[1], nan_ok=True)
    assert found[0][0] == 1


def test_parquet_with_nested_text_reads_alike_in_one_group_and_in_many(read):
    table = pa.table({"about": [{"name": "a"}, {"name": "b"}] * 3, "value": [1.0, 2.0, 3.0, 4.0, 5.0, 6.0]})
    found = []
    for rows in (6, 2):
        pq.write_table(table, packed := pa.BufferOutputStream(), row_group_size=rows)
        found.append({name: one.values.tolist() for name, one in read(packed.getvalue().to_pybytes()).items()})
    assert found[0] == found[1] != {}
