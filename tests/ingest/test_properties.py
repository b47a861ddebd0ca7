"""What holds for any input: stacks merge alike in every format, and damage gives a result or a clear error."""

import gzip
import io
import random
from collections import Counter

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from perfsift.core.compression import inflate
from perfsift.core.errors import InputError
from perfsift.ingest import Source, parse_profiles
from perfsift.ingest.changes import parse_change_records
from perfsift.ingest.pprof.writing import pprof_bytes
from perfsift.ingest.speedscope import speedscope_bytes
from tests.fuzzing import ROUNDS, damaged
from tests.ingest.test_changes import CLEAN
from tests.ingest.test_readers import PACKERS

T = 1_772_000_000
SUBROUTINES = {  # as a profiler writes it, and its identity
    "main (app.py:3)": "main (app.py)",
    "main (app.py:41)": "main (app.py)",
    "main (/srv/releases/7/app.py)": "main (app.py)",
    "größe (ü.py)": "größe (ü.py)",
    "operator() (libc.so.6)": "operator() (libc.so.6)",
    "[unknown]": "[unknown]",
}
ROWS = st.lists(
    st.tuples(st.lists(st.sampled_from(list(SUBROUTINES)), min_size=1, max_size=4).map(tuple), st.integers(1, 10**6)),
    min_size=1,
    max_size=8,
)


def added(rows):
    sums = Counter()
    for stack, count in rows:
        sums[stack] += count
    return sums


def parquet(rows):
    columns = {"time": [T] * len(rows), "stack": [";".join(stack) for stack, _ in rows], "count": [n for _, n in rows]}
    pq.write_table(pa.table(columns), file := io.BytesIO(), compression="none")
    return file.getvalue()


WRITERS = {
    "folded": lambda rows: "".join(f"{';'.join(stack)} {count}\n" for stack, count in rows).encode(),
    "csv": lambda rows: "".join(["time,stack,count\n", *(f"{T},{';'.join(one)},{n}\n" for one, n in rows)]).encode(),
    "parquet": parquet,
    "pprof": lambda rows: gzip.decompress(pprof_bytes(added(rows), 10**7, T, T + 10)),
    "speedscope": lambda rows: speedscope_bytes(added(rows), 10**7, "shop"),
}


@settings(derandomize=True, database=None, deadline=None, max_examples=40)
@given(ROWS)
def test_stacks_of_one_identity_add_up_in_every_format_and_order(rows):
    wanted = added((tuple(map(SUBROUTINES.get, stack)), count) for stack, count in rows)
    for name, write in WRITERS.items():
        for some in (rows, rows[::-1], list(wanted.items())):
            [profile] = parse_profiles(Source(name, write(some), T))
            assert profile.merged() == wanted, name


SOME = [(("main (app.py:3)", "größe (ü.py)"), 1200), (("main (app.py:3)",), 34)]
SOUND = {name: write(SOME) for name, write in WRITERS.items()}
SOUND |= {name: pack(SOUND["folded"]) for name, pack in PACKERS.items()}
SOUND["changes"] = CLEAN.encode()
SOUND["spelled"] = b'time;stack;count\n"Sat, 14 Mar 2026 10:30:00 -0500";a;1.234,5\n3/14/2026 3:30 PM;b;1e3\n'


@pytest.mark.parametrize("rounds", ROUNDS)
@pytest.mark.parametrize("kind", SOUND)
def test_any_damage_gives_a_result_or_a_refusal_that_names_the_file(kind, rounds):
    chance, read, places = random.Random(kind), parse_change_records if kind == "changes" else parse_profiles, set()
    assert read(Source("input", inflate(SOUND[kind], "input"), T))
    for _ in range(rounds):
        try:
            read(Source("input", inflate(damaged(SOUND[kind], chance), "input"), T))
        except InputError as error:
            places.add(error.place.partition(":")[0])
    assert places == {"input"}
