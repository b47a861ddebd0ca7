"""Generates a web service with a background worker, as it is before any event."""

from itertools import pairwise

import numpy as np

from perfsift.core.frames import split_frame
from perfsift.core.model import Floats
from perfsift.core.units import DAY, HOUR, MINUTE, WEEK
from perfsift.sim.curves import Curves
from perfsift.sim.program import Call, Function, Program
from perfsift.sim.sizes import EXTENDED, Size
from perfsift.sim.source import DECORATORS, DECORATORS_FILE, DECORATORS_SOURCE
from perfsift.sim.stacks import cost_per_call
from perfsift.sim.words import AREAS, Words

PACKAGES = ("jinja2", "sqlalchemy", "redis", "urllib3", "babel")  # those in requirements.txt

_LIBRARY_CALLS = (
    "dumps (json/__init__.py);JSONEncoder.encode (json/encoder.py);encoder_listencode_obj (_json.so)",
    "compress (gzip.py);deflate (libz.so)",
    "Template.render (jinja2/environment.py);Context.call (jinja2/runtime.py)",
    "Session.execute (sqlalchemy/orm/session.py);instances (sqlalchemy/orm/loading.py);PQgetvalue (libpq.so.5)",
    "Redis.get (redis/client.py);Connection.read_response (redis/connection.py)",
    "PoolManager.urlopen (urllib3/poolmanager.py);SSL_read (libssl.so.3)",
    "format_currency (babel/numbers.py)",
    "deepcopy (copy.py)",
)
_WEB_SERVER = "<module> (gunicorn/__main__.py);Arbiter.run (gunicorn/arbiter.py);SyncWorker.handle (gunicorn/sync.py)"
_TASK_RUNNER = "Thread._bootstrap (threading.py);Consumer.start (celery/worker/consumer.py)"
_HELPER_MODULES = ("storage", "calendars", "geo", "locale", "pricing", "serialise")


class Service:
    """A program, and the roles of its functions. Costs are in shares of the service's usual CPU."""

    def __init__(self, size: Size, rng: np.random.Generator, curves: Curves, words: Words) -> None:
        self._rng, self._curves, self._words = rng, curves, words
        self.program = Program()
        self.private: dict[Function, list[Function]] = {}  # for each entry point, what only it reaches
        self.parent: dict[Function, Function] = {}  # of each of those
        self.libraries = [self._outside(frames, cost=0.5)[0] for frames in _LIBRARY_CALLS]
        self.helpers = [self._helper() for _ in range(3 + size.functions // 45)]
        self.log = self.program.add(self.function("travel/common/logs.py", "log_event"))
        self.log.calls[self._outside("Logger.info (logging/__init__.py)", cost=1)[0]] = Call(1)
        self.retry = self.program.add(self.function("travel/common/retries.py", "retry_with_backoff"))
        self._day = curves.daily(0.35, peak_hour=15) * curves.weekly(0.12) * curves.red_noise(0.03, 5 * HOUR)
        self._tree_size = (size.functions - len(list(self.program.functions())) - 12) // (size.endpoints + 2)
        shares = 0.3 / size.endpoints + 0.52 * rng.dirichlet(np.full(size.endpoints, 1.5))
        self.handlers = [self.endpoint(area, share) for area, share in zip(AREAS, shares, strict=False)]
        self._build_web_server()
        self._build_worker()
        for entry, functions in self.private.items():
            for function in (entry, *functions):
                self.program.add(function)
        self.program.write(DECORATORS_FILE, DECORATORS_SOURCE)
        self.program.write("requirements.txt", "".join(f"{package}==2.0\n" for package in sorted(PACKAGES)))

    def function(self, file: str, name: str = "", cost: float | None = None) -> Function:
        """A new function with noise of its own. It is not yet part of the program."""
        rng = self._rng
        spread, memory = min(0.15, rng.lognormal(np.log(0.03), 0.7)), rng.uniform(5 * MINUTE, 80 * MINUTE)
        return Function(
            name or self._words.function_name(),
            file,
            cost=0.05 + rng.gamma(0.6, 1.6) if cost is None else cost,
            cost_factor=self._curves.red_noise(spread, memory, heavy_tails=rng.random() < 0.15),
            noise=spread * ((2 * memory + self._curves.width) / EXTENDED) ** 0.5,
            lines=self._words.statements(),
        )

    def endpoint(self, area: str, share: float) -> Function:
        """A handler with all its code, which uses `share` of the CPU once a router leads to it."""
        rng, curves = self._rng, self._curves
        seasonality = curves.daily(rng.uniform(0, 0.25), rng.uniform(0, 24)) * curves.weekly(rng.uniform(0, 0.15))
        traffic = self._day * seasonality * curves.red_noise(rng.uniform(0.02, 0.06), rng.uniform(1, 6) * HOUR)
        name = self._words.one_of((f"{area.title()}View.get", f"{area.title()}View.post", f"list_{area}"))
        return self._entry(self.function(f"travel/{area}/api.py", name), share * traffic, self._tree_size)

    def _entry(self, entry: Function, cpu: Floats, count: int) -> Function:
        rng, words, area = self._rng, self._words, entry.file.split("/")[1]
        classes = {thing: words.class_name(area, thing) for thing in (words.thing() for _ in range(2 + count // 9))}
        tree = [entry]
        for _ in range(count - 1):
            thing = words.one_of(list(classes))
            owner = f"{classes[thing]}." if rng.random() < 0.55 else ""
            function = self._with_traits(self.function(f"travel/{area}/{thing}.py", owner + words.function_name()))
            self.parent[function] = tree[int(len(tree) * rng.random() ** 1.5)]
            self.parent[function].calls[function] = self._call()
            tree.append(function)
        for function in tree:
            if rng.random() < 0.35:
                function.calls[self.helpers[int(len(self.helpers) * rng.random() ** 1.7)]] = self._call(0.5)
            if rng.random() < 0.15:
                function.calls[words.one_of(self.libraries)] = self._call()
        for common in (self.log, self.retry):
            words.one_of(tree).calls[common] = self._call(0.3)
        entry.decorator = words.one_of(("", *DECORATORS))
        entry.requests = cpu / cost_per_call(entry)
        self.private[entry] = tree[1:]
        return entry

    def _call(self, scale: float = 1.0) -> Call:
        """Most calls are made about once, and some lie on a rare branch."""
        return Call(scale * self._rng.lognormal(0, 0.5) * (0.12 if self._rng.random() < 0.15 else 1))

    def _with_traits(self, function: Function) -> Function:
        rng = self._rng
        function.recursive = rng.random() < 0.04
        function.garbage = rng.uniform(0.01, 0.08) if rng.random() < 0.3 else 0.0
        function.decorator = self._words.one_of(DECORATORS) if rng.random() < 0.07 else ""
        if rng.random() < 0.1:  # how often it is called depends on the data, so its whole subtree wavers together
            function.demand = self._curves.red_noise(0.02, 30 * MINUTE)
        return function

    def _helper(self) -> Function:
        file = f"travel/common/{self._words.one_of(_HELPER_MODULES)}.py"
        family = [self.program.add(self._with_traits(self.function(file))) for _ in range(self._rng.integers(1, 6))]
        for position, function in enumerate(family[1:], 1):
            self._words.one_of(family[:position]).calls[function] = self._call(0.6)
        if self._rng.random() < 0.5:
            family[-1].calls[self._words.one_of(self.libraries)] = self._call()
        return family[0]

    def _outside(self, frames: str, cost: float, routing: bool = False) -> list[Function]:
        """A chain of functions that are not in the repository."""
        chain = [self.function(file, name, cost) for name, file in map(split_frame, frames.split(";"))]
        for caller, callee in pairwise(chain):
            if routing:
                caller.routes.append(callee)
            else:
                caller.calls[callee] = Call(1)
        return chain

    def _hop(self, caller: Function, name: str, file: str) -> Function:
        """A function of the framework, which does a little for each request and hands it on."""
        caller.routes.append(self.program.add(self.function(file, name, cost=self._tree_size / 150)))
        return caller.routes[-1]

    def _build_web_server(self) -> None:
        server = self._outside(_WEB_SERVER, cost=self._tree_size / 300, routing=True)
        self.program.roots.append(server[0])
        self.application = last = self._hop(server[-1], "Application.__call__", "travel/web/application.py")
        for concern in ("Tracing", "Session", "Locale"):
            last = self._hop(last, f"{concern}Middleware.__call__", "travel/web/middleware.py")
            last.calls[self.log if concern == "Tracing" else self._words.one_of(self.helpers)] = Call(0.1)
        self.routers = []
        for name in ("SiteRouter", "ApiRouter", "PartnerRouter"):
            last = self._hop(last, f"{name}.dispatch", "travel/web/routing.py")
            self.routers.append(last)
        for position, handler in enumerate(self.handlers):
            self.routers[position % len(self.routers)].routes.append(handler)

    def _build_worker(self) -> None:
        runner, curves = self._outside(_TASK_RUNNER, cost=0.05, routing=True), self._curves
        self.program.roots.append(runner[0])
        jobs = {
            "send_confirmations": 0.08 * self._day * curves.red_noise(0.1, HOUR),
            "reindex_destinations": 0.15 * curves.recurring(DAY, 2.5 * HOUR),
            "settle_commissions": 0.1 * curves.recurring(WEEK, 14 * HOUR),
        }
        worker = self._hop(runner[-1], "run_task", "travel/worker/tasks.py")
        worker.routes += [
            self._entry(self.function(f"travel/{name.partition('_')[2]}/jobs.py", name), cpu, self._tree_size * 2 // 3)
            for name, cpu in jobs.items()
        ]
        _, self.nightly, _ = worker.routes

    def upgrade(self, package: str) -> None:
        pins = dict(line.split("==2.") for line in self.program.texts["requirements.txt"].splitlines())
        pins[package] = str(int(pins[package]) + 1)
        self.program.write("requirements.txt", "".join(f"{name}==2.{minor}\n" for name, minor in pins.items()))
