import json
from pathlib import Path

import jsonschema
import pytest
import yaml

from perfsift.config_file import load_config

PUBLISHED = Path(__file__).parents[2] / "docs/pipeline.schema.json"


def test_it_writes_settings_that_load_and_overwrites_nothing(perfsift, tmp_path):
    name = "größe: #1 'no'"
    assert perfsift("init", "--service", name, "--repo", tmp_path / "my repo").status == 0
    assert load_config().services[name].repo == tmp_path / "my repo"
    written = Path("pipeline.yaml").read_text()
    assert (perfsift("init").status, Path("pipeline.yaml").read_text()) == (5, written)


def test_the_published_schema_is_current(perfsift):
    assert perfsift("init", "--schema").out == PUBLISHED.read_text(), f"perfsift init --schema > {PUBLISHED}"


def test_the_schema_admits_every_example_and_refuses_a_wrong_key(perfsift):
    perfsift("init")
    text, schema = Path("pipeline.yaml").read_text(), json.loads(Path("pipeline.schema.json").read_text())
    for example in (text, text.replace("#~ ", "")):
        jsonschema.validate(yaml.safe_load(example), schema)
    with pytest.raises(jsonschema.ValidationError, match="treshold"):
        jsonschema.validate({"services": {"shop": {"scans": [{"name": "a", "treshold": "1%"}]}}}, schema)
