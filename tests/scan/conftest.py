import pytest

from perfsift.cli import main
from perfsift.config.file import load_config
from perfsift.core.units import HOUR
from perfsift.queries.reporting import gather_report
from perfsift.report.as_json import report_json
from perfsift.scan.runner import plan_scans, run_plan
from perfsift.sim import simulate
from perfsift.sim.truth import read_planted
from perfsift.store import Store
from tests import waiting_shop


class Trial:
    """A tiny simulated fleet, stored and ready to scan."""

    def __init__(self, folder, events, seed, releases):
        self.fleet, self.folder = simulate(seed, "tiny", events, releases), folder
        self.fleet.write(folder)
        self.planted = read_planted(folder)
        self.config = load_config(folder / "pipeline.yaml")
        profiles = self.fleet.profiles if releases == "labels" else [self.fleet.profile]
        self.store.write(self.fleet.service, profiles, self.config.service(self.fleet.service).bin)

    @property
    def store(self):
        return Store(self.config.store)

    def set(self, **settings):
        """Changes the settings of every scan."""
        service = self.config.service(self.fleet.service)
        service = service.model_copy(update={"scans": [scan.model_copy(update=settings) for scan in service.scans]})
        self.config = self.config.model_copy(update={"services": {self.fleet.service: service}})

    def scan(self, as_of=None, replay_from=None):
        """By default, the whole replay."""
        span = (self.fleet.end, self.fleet.replay_from) if as_of is None else (as_of, replay_from)
        results = list(run_plan(self.config, plan_scans(self.config, *span)))
        assert [result.run.problem for result in results if result.run.problem] == []
        return report_json(gather_report(self.config, everything=True)).as_dict()

    def scan_after(self, event, hours=8):
        return self.scan(event.start + hours * HOUR, event.start + (hours - 1) * HOUR)


@pytest.fixture
def trial(tmp_path):
    return lambda *events, seed=1, releases="deploys": Trial(tmp_path / "fleet", list(events), seed, releases)


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Runs a command in the test's folder, and returns what it printed."""
    monkeypatch.chdir(tmp_path)

    def run(*words, status=0):
        assert main(list(words)) == status
        return capsys.readouterr().out

    return run


@pytest.fixture
def stored(tmp_path):
    """Stores the waiting shop with one release, and returns its two revisions."""

    def store(release):
        (tmp_path / "pipeline.yaml").write_text(waiting_shop.SETTINGS)
        revisions = waiting_shop.repository(tmp_path, release.edits)
        store = Store.of(load_config(tmp_path / "pipeline.yaml"))
        for profiles in waiting_shop.profiles(release, revisions):
            store.write("shop", profiles, waiting_shop.BIN)
        return revisions

    return store
