import pickle
from pathlib import Path

import pytest

from perfsift.config.file import load_config
from perfsift.core.errors import ConfigError
from perfsift.core.units import DAY, HOUR, parse_duration

GOOD = """\
store: data
services:
  shop:
    repo: repo
    scans:
      - {name: steps, threshold: 0.003%, every: 2h, history: 10d, analysis: 4h, extended: 6h}
"""


@pytest.fixture
def load(tmp_path):
    def load(text, encoding="utf-8"):
        (tmp_path / "pipeline.yaml").write_bytes(text.encode(encoding))
        return load_config(tmp_path / "pipeline.yaml")

    return load


@pytest.mark.parametrize("figure", ["50%", "true"])
def test_a_merge_rule_takes_only_numbers(load, figure):
    assert load(GOOD.replace("6h", "6h, merge: [{cause: 1}]")).service("shop").scans[0].merge[0].cause == 1
    with pytest.raises(ConfigError, match="It takes a number"):
        load(GOOD.replace("6h", f"6h, merge: [{{cause: {figure}}}]"))


def test_paths_are_relative_to_the_file(load, tmp_path):
    config = load(GOOD)
    [scan] = config.service("shop").scans
    assert (config.store, config.service("shop").repo) == (tmp_path / "data", tmp_path / "repo")
    assert (scan.threshold, scan.history, scan.extended) == (pytest.approx(0.00003), 10 * DAY, 6 * HOUR)


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (GOOD, "utf-8-sig"),
        (GOOD, "utf-16"),
        (GOOD.replace("\n", "\r\n"), "utf-8"),
        (GOOD.replace("  ", "\N{NO-BREAK SPACE} ").replace(": ", ":\N{NO-BREAK SPACE}"), "utf-8"),
        (f"# Gr\xf6\xdfe\n{GOOD}", "utf-8"),
    ],
)
def test_a_file_as_editors_save_it_reads_the_same(load, text, encoding):
    assert load(text, encoding) == load(GOOD)


@pytest.mark.parametrize("text", ["", "# nothing yet\n", "services:\n", "services:\n  shop:\n"])
def test_what_is_left_out_has_defaults(load, tmp_path, text):
    config = load(text)
    assert config.store == tmp_path / "store"
    assert [(scan.kind, scan.history) for scan in config.service("shop").scans] == [
        ("short-term", 10 * DAY),
        ("long-term", 6 * DAY),
    ]


def test_default_windows_follow_the_bin(load):
    steps = load("services: {shop: {bin: 1s}}").service("shop").scans[0]
    assert (steps.every, steps.history, steps.analysis, steps.extended) == (12, 1440, 24, 36)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (
            "threshold",
            "treshold",
            ":6: services.shop.scans[0].treshold: there is no such setting. Did you mean 'threshold'?",
        ),
        ("    repo:", "    memory: 1MB\n    repo:", ":4: services.shop.memory: too few stacks would fit"),
        ("repo:", "colour:", ":4: services.shop.colour: there is no such setting. The keys here are repo, changes"),
        (
            "0.003%",
            "0.003",
            ":6: services.shop.scans[0].threshold: '0.003' is not a percentage. Write one of zero or more with %",
        ),
        ("10d", "10", ":6: services.shop.scans[0].history: '10' is not a duration. Write a number and a unit"),
        ("every: 2h", "every: 0s", "every: 0 does not fit here. It takes more than zero."),
        ("every: 2h", "every: 5h", "would skip the changes between its analysis windows. Make `every` no longer"),
        ("10d", "1h", ":3: services.shop: scan 'steps' is too short for bins of 10m. Make `history` at least 12"),
        ("name: steps", "kind: long-term", ":6: services.shop.scans[0].name: this setting is required"),
        ("name: steps", "name: a, kind: slow", "'slow' does not fit here. It takes 'short-term', 'long-term'"),
        ("name: steps", "name: a, merge: [{}]", "an empty rule would merge everything"),
        ("name: steps", "name: a, merge: [{stack: 1}]", "Did you mean 'stacks'?"),
        ("repo: repo", "bin: 500ms", ":4: services.shop.bin: '500ms' is not a whole number of seconds"),
        ("repo: repo", "repo: a\n    repo: b", ":5: 'repo' is already set on line 4"),
        ("    repo", "\trepo", ":4: this is not valid YAML"),
        ("data", "ftp://bucket", ":1: store: this is not the address of a store"),
        ("data", "[a]", ":1: store: ['a'] does not fit here. It takes a path."),
        (GOOD, "- shop", ":1: ['shop'] does not fit here. It takes keys with values."),
    ],
)
def test_a_fault_is_named_with_its_line_and_remedy(load, old, new, message):
    with pytest.raises(ConfigError) as caught:
        load(GOOD.replace(old, new))
    assert message in str(caught.value)
    assert str(pickle.loads(pickle.dumps(caught.value))) == str(caught.value)


def test_a_named_file_must_exist(tmp_path):
    with pytest.raises(ConfigError, match=r"missing\.yaml: cannot read it"):
        load_config(tmp_path / "missing.yaml")


def test_the_commented_example_is_valid_with_every_setting_switched_on(load):
    text = (Path(__file__).parents[2] / "pipeline.yaml").read_text()
    assert load(text).store.name == "store"
    shop = load(text.replace("#~ ", "")).service("shop")
    assert shop.model_fields_set == set(type(shop).model_fields)
    assert set().union(*(scan.model_fields_set for scan in shop.scans)) == set(type(shop.scans[0]).model_fields)


@pytest.mark.parametrize(
    "workload",
    [
        "3% 30m 10d 3h 0",
        "0.005% 2h 10d 4h 6h",
        "0.5% 1h 10d 6h 0",
        "0.03% 4h 10d 6h 6h",
        "0.05% 2h 10d 4h 1d",
        "0.05% 1h 10d 1d 6h",
        "0.2% 6h 10d 1d 12h",
        "0.1% 1d 16d 9d 0",
        "0.5% 12h 14d 1d 1d",
        "5% 12h 7d 1d 1d",
        "5% 12h 10d 7d 1d",
        "5% 12h 7d 1d 0",
    ],
)
def test_each_workload_of_the_papers_table_1_is_a_scan(load, workload):
    threshold, *windows = workload.split()
    key = "relative_threshold" if threshold == "5%" else "threshold"
    settings = "{}: {}, every: {}, history: {}, analysis: {}, extended: {}".format(key, threshold, *windows)
    [scan] = load(f"services: {{shop: {{scans: [{{name: one, {settings}}}]}}}}").service("shop").scans
    assert scan.least_change_at(1) == pytest.approx(float(threshold[:-1]) / 100)
    assert scan.span == sum(map(parse_duration, windows[1:]))


def test_a_wrong_key_within_a_section_gets_that_sections_keys(load):
    with pytest.raises(ConfigError, match="Did you mean 'interval'"):
        load("agent: {intervall: 1m}")
