from collections import Counter

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from perfsift.core.errors import InputError
from perfsift.core.frames import split_frame
from perfsift.ingest import Source, parse_profiles, read_profiles

FRAMES = "\t    4a1 work+0x1f (/opt/shop/bin/shop)\n\t    4b2 main (/opt/shop/bin/shop)\n\n"
STACK = ("main (shop)", "work (shop)")


def parsed(text):
    [profile] = parse_profiles(Source("input", text.encode(), 0))
    return profile


@pytest.mark.parametrize(
    "header",
    [
        "shop 41 [001] 99.500000:   250000 cpu-clock:pppH: ",
        "pool 1 worker 2  40/41  99.5: cycles:",
        "dd 41 cpu_core/cycles/u:",
        "  shop 41 99.5: ",
        ":-1 -1 [000] 99.5: 1 cycles:",
    ],
)
def test_headers_of_any_choice_of_fields(header):
    assert parsed(f"# a comment\n{header}\n{FRAMES}{header}\n{FRAMES.rstrip()}").merged() == {STACK: 2}


@pytest.mark.parametrize(
    ("line", "frame"),
    [
        ("7f a::b(int (*)(char), x) const+0x4 (/lib/liba.so (deleted))", "a::b(int (*)(char), x) const (liba.so)"),
        ("7f helper+0x4 (inlined)", "helper (shop)"),
        ("0 [unknown] ([unknown])", "[unknown]"),
        ("7f Ljava/io/PrintStream;::print (/tmp/perf-19983.map)", "java.io.PrintStream.print"),
        ("7f JS:*total file:///srv/releases/41/cart.js:39:12 (/tmp/perf-7.map)", "total (cart.js)"),
        ("7f py::Cart.total:/srv/releases/41/cart.py+0x6 (/tmp/perf-7.map)", "Cart.total (cart.py)"),
    ],
)
def test_a_frame_is_the_same_in_every_process(line, frame):
    assert parsed(f"shop 41 1.5: cycles:\n\t{line}\n  cart.c:12\n{FRAMES}").merged() == {(*STACK, frame): 1}


def test_periods_weigh_the_samples_and_keep_their_number():
    text = f"shop 41 1.5: 300 cycles:\n{FRAMES}" * 4 + "shop 41 1.6: 100 cycles:\n\t1 light (/shop)\n\n" * 4
    assert parsed(text).merged() == {STACK: 6, ("light (shop)",): 2}


def test_only_one_event_of_the_cpu_counts_and_not_the_idle_task(caplog):
    headers = [
        "shop 41 1.4: page-faults:",
        "shop 41 1.5: cycles:u:",
        "shop 41 1.6: instructions:",
        "swapper 0 1.7: cycles:",
    ]
    assert parsed("".join(f"{header}\n{FRAMES}" for header in headers)).samples == 1
    assert "only 'cycles' is read" in caplog.text


def test_the_period_comes_from_the_header_or_from_steady_gaps():
    header = "# event : name = cycles:P, , id = { 5 }, size = 136, { sample_period, sample_freq } = 50, freq = 1\n"
    assert parsed(f"{header}shop 41 1.5: 9 cycles:P:\n{FRAMES}").period_ns == 20_000_000
    assert parsed("".join(f"shop 41 {1 + n / 200:.6f}: 9 cycles:\n{FRAMES}" for n in range(30))).period_ns == 5_000_000
    assert parsed("".join(f"shop 41 {n * n / 200:.6f}: 9 cycles:\n{FRAMES}" for n in range(30))).period_ns is None


def test_a_foreign_line_is_refused_with_its_number(refusal):
    assert refusal(f"shop 41 1.5: cycles:\n{FRAMES}Warning: lost 3 chunks\n").startswith("input:5: 'Warning")


@pytest.mark.parametrize("name", ["perf-dd-stacks-01", "perf-java-stacks-02"])
def test_real_files_have_the_shares_that_flamegraph_gives_each_depth(shared, name):
    folder, ours, theirs = shared / "data/profiles/perf_script", Counter(), Counter()
    [profile] = read_profiles(folder / f"{name}.txt")
    for stack, count in profile.merged().items():
        ours[len(stack)] += count
    for line in (folder / f"expected/{name}-collapsed-all.txt").read_text().splitlines():
        theirs[line.count(";")] += int(line.split()[-1])
    scaled = {depth: weight / theirs.total() * ours.total() for depth, weight in theirs.items()}
    assert {depth: ours[depth] for depth in scaled} == pytest.approx(scaled, abs=1.5)


def test_a_real_file_has_the_stacks_that_flamegraph_gives(shared):
    folder = shared / "data/profiles/perf_script"
    [profile] = read_profiles(folder / "go-stacks.txt")
    expected = (folder / "expected/go-stacks-collapsed.txt").read_text().splitlines()
    ours = {";".join(split_frame(frame)[0] for frame in stack) for stack in profile.stacks}
    assert ours == {line.removeprefix("go;").rpartition(" ")[0] for line in expected}


PIECES = [*"\n\t ():;#/0", "shop 41 ", "1.5: ", "cycles:", "cpu-clock:", "9" * 18, "ff ", "(inlined)", "[001] "]


@settings(derandomize=True, database=None, deadline=None, max_examples=200)
@given(st.lists(st.sampled_from(PIECES), max_size=12))
def test_any_text_gives_samples_or_a_refusal(pieces):
    try:
        outcome = parsed(f"shop 41 1.5: cycles:\n{FRAMES}{''.join(pieces)}").samples > 0
    except InputError as error:
        outcome = error.place.startswith("input")
    assert outcome
