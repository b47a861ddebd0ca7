import gzip
import io
import os

import pytest

from perfsift.ingest import read_profiles
from perfsift.ingest.folded import write_folded

CLEAN = "main;größe (shop/cart.py) 1234\nmain;f(int, int) (libx.so) 56\n"
COUNTS = {("main", "größe (shop/cart.py)"): 1234, ("main", "f(int, int) (libx.so)"): 56}


@pytest.fixture
def merged(saved):
    return lambda content, **options: read_profiles(saved(content), **options)[0].merged()


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.rstrip(),
        *(CLEAN.encode(encoding) for encoding in ("utf-8-sig", "utf-16")),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("\n", "  \n\n"),
        CLEAN.replace(" 1234", "\t1234"),
        CLEAN.replace("1234", "1,234"),
        CLEAN.replace("1234", "1\u202f234"),
        CLEAN.replace("e (", "e\u00a0("),
        CLEAN.replace("main", "\x1b[32mmain\x1b[0m"),
        f"# interval: 100\n// a note\n{CLEAN}",
        gzip.compress(CLEAN.encode("utf-16"), mtime=0),
    ],
)
def test_every_way_of_saving_gives_the_same_counts(merged, content):
    assert merged(content) == COUNTS


def test_frames_lose_line_numbers_and_roots_and_then_add_up(saved):
    text = "f (/opt/a/shop/cart.py:3) 1\nf (/opt/b/shop/cart.py:9) 2\nunseen 0\n"
    [profile] = read_profiles(saved(text), ["/opt/*"])
    assert profile.stacks == [("f (shop/cart.py)",)]
    assert profile.samples == 3


def test_odd_stacks_keep_their_samples(merged):
    assert merged("#private;f 1\n 2\na;;b; 3\ntime;count;stack;f 4\nPAR1;f 5\nretry 2 6\n") == {
        ("#private", "f"): 1,
        ("[unknown]",): 2,
        ("a", "b"): 3,
        ("time", "count", "stack", "f"): 4,
        ("PAR1", "f"): 5,
        ("retry 2",): 6,
    }


def test_the_time_is_the_given_one_or_else_the_files(saved):
    path = saved(CLEAN)
    os.utime(path, (0, 1_700_000_000))
    [assumed], [given] = read_profiles(path), read_profiles(path, time=1_800_000_000)
    assert (set(assumed.times), assumed.time_assumed) == ({1_700_000_000}, True)
    assert (set(given.times), given.time_assumed) == ({1_800_000_000}, False)


def test_decimal_counts_keep_their_total(merged):
    assert merged("a 0.4\nb 1.3\nc 0.45\nd 2.850\ne 7\n") == {("b",): 1, ("c",): 1, ("d",): 3, ("e",): 7}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a 1\n\na;b\n", "input:3: 'a;b' is not a folded stack"),
        ("a 1\nb -2\n", "input:2: -2 cannot be a number of samples"),
        ("a 1\nb nan\n", "input:2: 'b nan' is not a folded stack"),
        ("a 1e30\n", "input:1: 1e+30 cannot be"),
        ("a 1 2\nb 3 4\n", "input:1: every line has two counts"),
        ("a 5\nworker 1 234\n", "input:2: '1 234' may be one count"),
        ("a 5\nf (a.py) 1 234\n", "input:2: '1 234' may be one count"),
        ("2026-03-02\ta;b\t5\n", "input:1: '2026-03-02\\ta;b\\t5' is not a folded stack"),
        ("a 1\n\x1b]0;title\x07\n", "input:2: '\\x1b]0;title\\x07' is not"),
        ("", "input: it holds no samples"),
        ("a 0\n", "input: it holds no samples"),
    ],
)
def test_a_malformed_file_is_refused_with_its_line(refusal, content, message):
    assert refusal(content).startswith(message)


@pytest.mark.parametrize("content", ["a 1500\nworker 1 234\n", "worker 1;a 5\nworker 1 234\n", "a 5\nworker 1  234\n"])
def test_a_frame_may_end_in_a_number_where_the_file_shows_it(merged, content):
    assert merged(content)["worker 1",] == 234


def test_a_frame_that_ends_in_a_number_can_be_read_again(merged):
    out, counts = io.StringIO(), {("a",): 5, ("worker 1",): 234}
    write_folded(counts, out)
    assert merged(out.getvalue()) == counts


def test_writing_sorts_and_can_be_read_again(merged):
    out = io.StringIO()
    write_folded(COUNTS, out)
    assert out.getvalue().splitlines() == CLEAN.splitlines()[::-1]
    assert merged(out.getvalue()) == COUNTS


def test_austin_frames_lose_their_process_and_their_lines(rows):
    text = "# austin: 3.6.0\n# mode: cpu\nP12;T0:12;shop/app.py:main:3;shop/cart.py:Cart.total:41 105\n"
    assert rows(text, time=5) == [(5, "main (shop/app.py);Cart.total (shop/cart.py)", 1)]
