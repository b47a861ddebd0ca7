import time

import pytest

from perfsift.config.metrics import Metric
from perfsift.core.errors import ConfigError
from perfsift.core.units import DAY, HOUR
from perfsift.ingest.metrics.sources import open_source
from perfsift.scan.metrics.series import refreshed
from perfsift.store.metrics import MetricFiles
from perfsift.store.samples import Store


def answer(asked, value, **more):
    return 200, {"data": {"result": [{"metric": {}, "values": [[int(asked["start"]), value]]}]}, **more}


@pytest.mark.parametrize("sign", [{"warnings": ["receive series from store-1: context canceled"]}, {"isPartial": True}])
def test_a_partial_answer_is_not_stored_and_is_asked_for_again(mock, tmp_path, sign):
    metric = Metric(name="rps", prometheus=mock.url, query="rps")
    files = MetricFiles.of(Store(tmp_path), "shop", metric, 60)
    mock.answer = lambda asked: answer(asked, "50", **sign) if int(asked["start"]) == DAY else answer(asked, "100")
    [series], error = refreshed(files, metric, 60, DAY, 3 * DAY)
    assert series.times.tolist() == [2 * DAY]
    assert "is not stored" in str(error)
    mock.answer = lambda asked: answer(asked, "100", warnings=["PromQL info: metric might not be a counter"])
    [series], error = refreshed(files, metric, 60, DAY, 3 * DAY)
    assert (series.values.tolist(), error) == ([100, 100], None)


def test_graphites_unfinished_point_waits_and_one_name_is_one_series(mock):
    now = int(time.time())
    target = {"target": "rps", "datapoints": [[9, now - 3 * HOUR], [9, now - 2 * HOUR], [4, now - 600]]}
    fetch = open_source(Metric(name="rps", graphite=mock.url, query="rps"), 60)
    mock.answer = lambda _: (200, [target])
    assert fetch(0, now)[0].values.tolist() == [9, 9]
    mock.answer = lambda _: (200, [target, target])
    with pytest.raises(ConfigError, match="several series of one name"):
        fetch(0, now)
