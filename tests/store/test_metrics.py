import numpy as np

from perfsift.config import Config
from perfsift.config.metrics import Metric
from perfsift.core.readings import Readings
from perfsift.core.units import DAY
from perfsift.store import Store
from perfsift.store.metrics import MetricFiles, drop_metrics_before


def files_of(folder, query="up"):
    metric = Metric(name="latency", prometheus="http://127.0.0.1:9", query=query)
    return MetricFiles.of(Store.of(Config(store=folder)), "shop", metric, 60)


def series(points, **labels):
    return Readings(labels, np.array([*points]), np.array([*points.values()], float))


def stored(files):
    return {one.name("x"): dict(zip(one.times, one.values, strict=True)) for one in files.read(0, 2 * DAY)}


def test_a_stretch_that_is_fetched_again_takes_the_new_points_and_keeps_those_that_its_source_dropped(tmp_path):
    files = files_of(tmp_path)
    files.add(0, [series({0: 1, 60: 2}), series({0: 7}, zone="ü")], now=100)
    files.add(0, [series({60: 3, 120: 4})], now=100)
    files.add(DAY, [series({DAY: 5})], now=2 * DAY)
    assert stored(files) == {"x": {0: 1, 60: 3, 120: 4, DAY: 5}, "x{zone=ü}": {0: 7}}
    assert len(files.folder.names()) == 2


def test_the_same_points_write_nothing_and_another_query_starts_afresh(tmp_path):
    for now in (100, 200):
        files_of(tmp_path).add(0, [series({0: 1})], now, only_if_new=True)
    assert files_of(tmp_path).fetched() == {0: 100}
    assert stored(files_of(tmp_path, "down")) == {}


def test_retention_drops_only_files_whose_points_are_all_old(tmp_path):
    files = files_of(tmp_path)
    files.add(0, [series({0: 1})], now=DAY)
    files.add(DAY, [series({DAY: 2, DAY + 120: 3})], now=2 * DAY)
    drop_metrics_before(Store.of(Config(store=tmp_path)), DAY + 60)
    assert stored(files) == {"x": {DAY: 2, DAY + 120: 3}}
