import random
from pathlib import Path

import pytest

from perfsift.config.storage import Retention
from perfsift.core.units import DAY
from perfsift.ingest import read_profiles
from perfsift.store import Store
from perfsift.store.repeats import UNNAMED, Recording

T = 1_772_000_400


def host(seed, seconds=600, hot=0.5, others=20):
    """One sample a second."""
    rng = random.Random(seed)
    return [(at, "hot" if rng.random() < hot else f"f{rng.randrange(others)}", 1) for at in range(seconds)]


@pytest.fixture
def send(store, tmp_path):
    """Stores files in one call, all under one name, and gives the number of samples that were new."""

    def send(*files, **options):
        profiles = []
        for file in files:
            rows = [] if isinstance(file, str) else [f"{T + at},main;{leaf},{count}" for at, leaf, count in file]
            Path(path := tmp_path / "today").write_text("\n".join(["time,stack,count", *rows]) if rows else file)
            profiles += read_profiles(path, **options)
        return store.write("shop", profiles, 60).samples

    return send


@pytest.fixture(params=["as written", "compacted", "thinned"])
def age(request, store: Store):
    retention = Retention(thin_after="1d") if request.param == "thinned" else Retention()
    return lambda: request.param == "as written" or store.compact("shop", retention, T + 30 * DAY)


@pytest.mark.parametrize(("hot", "others"), [(0.5, 200), (0.5, 1), (0.99, 3)])
def test_unlabelled_hosts_keep_their_equal_seconds_and_count_once(send, age, hot, others):
    hosts = [host(seed, 600, hot, others) for seed in range(12)]
    assert send(*(rows[:400] for rows in hosts[:8]), hosts[0][:400]) == 8 * 400
    age()
    assert [send(rows) for rows in hosts[7:]] == [200, 600, 600, 600, 600]
    age()
    assert send(*hosts) == 7 * 200
    assert send(*(rows[::-1] for rows in hosts)) == 0


def test_a_window_that_moves_on_and_a_slice_count_once(send, age):
    rows = host(1)
    for start, end, new in [(0, 250, 250), (130, 400, 150), (500, 600, 100), (390, 510, 100), (77, 99, 0)]:
        assert send(rows[start:end]) == new
        age()


def test_seconds_that_come_late_do_not_make_a_table_another(send, age):
    rows = host(1)
    send([row for row in rows if row[0] % 3])
    age()
    assert send(rows) == 200


def test_a_table_that_was_cut_within_a_second_counts_once(send, store):
    rows = [(at, leaf, 7) for at in range(3) for leaf in ("a", "b", "a (a.py:3)", "a")]
    assert [send(rows[:end]) for end in (1, 3, 6, 7, 12, 12)] == [7, 14, 21, 7, 35, 0]
    assert store.merged("shop") == {("main", "a"): 42, ("main", "b"): 21, ("main", "a (a.py)"): 21}


def test_hosts_whose_last_seconds_begin_alike_are_both_kept(send):
    assert [send([(0, "a", 1), (1, "a", 1)]), send([(0, "b", 1), (1, "a", 1), (1, "b", 1)])] == [2, 3]


def test_hosts_that_begin_alike_and_then_differ_are_all_kept(send):
    start = [(-2, "boot", 1), (-1, "boot", 1)]
    assert send(start) + send(*(start + host(seed) for seed in range(3))) == 3 * 602


def test_a_table_of_format_1_that_has_grown_is_told_from_the_hosts_beside_it(send, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(Recording, "sender", UNNAMED)
        send(host(1)[:300], host(2))
    assert [send(host(1)), send(host(2)), send(host(3)), send(host(1))] == [pytest.approx(300, abs=3), 0, 600, 0]


def test_a_corrected_row_does_not_make_a_table_another(send):
    send(rows := host(1))
    assert send([*rows[:50], (50, "fixed", 1), *rows[51:]]) == 1


def test_short_and_sparse_tables_that_share_a_second_are_both_kept(send):
    assert send([(0, "a", 9), (1, "a", 9)], [(0, "a", 9), (1, "b", 9)], [(1, "a", 9), (7, "a", 9)]) == 54


def test_recordings_differ_by_what_is_not_stored_of_them(send):
    assert send("main;work (a.py:1) 5\nmain 1", "main;work (a.py:2) 5\nmain 1", time=T) == 12
    assert send("main 1\r\nmain;work (a.py:1) 5\r\n", time=T) == 0
    perf = "app 7 {}: 10101010 cpu-clock:\n\t1 main (/app)\n".format
    assert send(perf(1.5), perf(2.5), perf(1.5)) == 2


def by_stack(seed, seconds=200):
    rng = random.Random(seed)
    return [(at, f"f{leaf}", rng.randrange(1, 40)) for leaf in range(6) for at in range(seconds) if rng.random() < 0.6]


def total(rows):
    return sum(count for _, _, count in rows)


def test_a_table_in_the_order_of_stacks_that_was_cut_counts_once(send, age, store):
    rows, other = by_stack(1), by_stack(2)
    send(other)
    for start, end in [(0, 50), (50, 300), (300, 500), (500, len(rows)), (len(rows), len(rows))]:
        assert send(rows[:end]) == total(rows[start:end])
        age()
    assert store.merged("shop")["main", "f2"] == total(row for row in rows + other if row[1] == "f2")


def test_a_table_that_was_cut_within_a_count_counts_once(send):
    rows = by_stack(1)
    end = next(end for end in range(300, 400) if rows[end][2] >= 10)
    assert send([*rows[:end], (*rows[end][:2], rows[end][2] // 10)]) + send(rows) == total(rows)


def test_a_host_that_has_only_the_first_row_of_each_second_is_another(send):
    quiet = [(at, "poll", 1) for at in range(50)]
    assert [send(quiet), send([row for at in range(50) for row in (quiet[at], (at, "work", 2))])] == [50, 150]


@pytest.mark.parametrize("text", ["# host: {}\nmain;a 5\n", f"time,stack,count,Pod\n{T},main;a,5,{{}}\n"])
def test_equal_files_that_name_their_hosts_count_once_for_each(send, age, text):
    assert send(text.format("web-1"), text.format("web-2"), text.format("web-1")) == 10
    age()
    assert [send(text.format(name)) for name in ("web-2", "web-3")] == [0, 5]


def test_equal_files_without_a_host_are_named_with_the_way_to_keep_both(perfsift):
    for name in ("web-1", "web-2"):
        Path(name).write_text("main;a 5\n")
    said = " ".join(perfsift("ingest", "--service", "shop", "web-1", "web-2").err.split())
    assert "count once: web-2." in said
    assert "--label host=" in said
    assert perfsift("ingest", "--service", "shop", "--label", "host=web-2", "web-2").out.startswith("Stored 5 ")


def test_some_rows_of_a_table_count_once_before_or_after_the_whole(send, store):
    rows, other = by_stack(1), by_stack(2)
    assert send(rows[300:500], other) == total(rows[300:500] + other)
    assert send(sorted(rows)) == total(rows[:300] + rows[500:])
    assert [send(rows[:400]), send(rows), send(other[::2]), send(by_stack(3)[:400])] == [
        0,
        0,
        0,
        total(by_stack(3)[:400]),
    ]
    assert store.merged("shop")["main", "f4"] == total(row for row in rows + other if row[1] == "f4")


def test_a_table_that_lacks_its_last_rows_adds_nothing_to_the_whole(send):
    rows = by_stack(1)
    assert [send(rows), send(rows[:-5]), send(sorted(rows)[:302])] == [total(rows), 0, 0]


def test_a_cut_table_counts_once_when_the_whole_comes_in_another_order(send):
    rows = by_stack(1)
    assert send(rows[:300]) + send(sorted(rows)) == total(rows)
