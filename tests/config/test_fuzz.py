"""Any `pipeline.yaml` gives settings, or an error that names the file."""

import random
from copy import deepcopy
from importlib.resources import files

import pytest
import yaml

from perfsift.config.file import load_config
from perfsift.core.errors import ConfigError
from tests.fuzzing import ROUNDS, damaged

EVERY_SETTING = yaml.safe_load(files("perfsift.config").joinpath("template.yaml").read_text().replace("#~ ", ""))
SYNTAX = ["[", "]", "{", "}", ": ", "? ", "- ", "&a ", "*a", "<<: ", "!!int ", "!!set ", "'", "\n", "---\n", "0x_", "="]
ODD = [
    *(None, True, -1, 0, 1e400, float("nan"), 10**400, b"\xff", [], {}, [[]], [{}], {1: 2}, {None: None}, {"a": []}),
    *("", " ", "\0", "~\0", "~nobody-here/x", "; ", "(", "\ud800", "s3://", "http://[", "0s", "0%", "1e999%"),
    *(f"{'9' * 400}{unit}" for unit in ("s", "%", "MB")),
]


def places(node):
    for key, child in node.items() if isinstance(node, dict) else enumerate(node) if isinstance(node, list) else ():
        yield node, key
        yield from places(child)


def refusal(path, data):
    path.write_bytes(data)
    try:
        load_config(path)
    except ConfigError as error:
        cause, message = error.cause, str(error)
    else:
        return None
    assert cause, data
    assert message.startswith(str(path)), data
    return message


@pytest.mark.parametrize("rounds", ROUNDS)
def test_any_damage_to_the_text(tmp_path, rounds):
    chance, sound = random.Random(1), yaml.safe_dump(EVERY_SETTING, default_flow_style=None).encode()
    assert refusal(tmp_path / "pipeline.yaml", sound) is None
    assert len({refusal(tmp_path / "pipeline.yaml", damaged(sound, chance, SYNTAX)) for _ in range(rounds)}) > 50


@pytest.mark.parametrize("rounds", ROUNDS)
def test_any_value_for_any_key(tmp_path, rounds):
    chance, refusals = random.Random(1), set()
    for _ in range(rounds):
        node, key = chance.choice(list(places(given := deepcopy(EVERY_SETTING))))
        node[key] = chance.choice(ODD)
        refusals.add(refusal(tmp_path / "pipeline.yaml", yaml.safe_dump(given).encode()))
    assert len(refusals) > 50


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("store: " + "[" * 5000, "nested too deeply"),
        ("\nstore: !!int many", "pipeline.yaml:2: this is not valid YAML"),
        ("\nstore: !!bool perhaps", "pipeline.yaml:2: this is not valid YAML"),
        ("\nstore: 0x_", "pipeline.yaml:2: this is not valid YAML"),
        ('store: "a\\0b"', "pipeline.yaml:1: this is not valid YAML"),
        ("agent: {spool_size: " + "9" * 400 + "MB}", "pipeline.yaml:1: agent.spool_size"),
    ],
    ids=lambda text: text[:20],
)
def test_what_yaml_or_a_number_cannot_hold_is_named(tmp_path, text, message):
    assert message in refusal(tmp_path / "pipeline.yaml", text.encode())
