"""Fetches profiles from Go's `/debug/pprof`, one after another without a pause, and takes them in like pushes."""

import asyncio
import json
import re
import time
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from functools import partial

import httpx
from fastapi import HTTPException

from perfsift.config import Config
from perfsift.config.scraping import Scrape, ScrapedType
from perfsift.core.batches import MAX_BYTES
from perfsift.core.compression import inflate
from perfsift.core.errors import PerfsiftError, StoreError, printable
from perfsift.core.source import shown
from perfsift.ingest.metrics.endpoint import SourceError, authorization
from perfsift.ingest.uploads import MAX_UPLOAD_BYTES, read_upload
from perfsift.server.jobs.runner import Jobs
from perfsift.server.pushes.found import Found, origin_of
from perfsift.server.pushes.intake import Checked, Intake
from perfsift.store import Store

# With `seconds`, Go itself subtracts its cumulative counts, so that a restart on either side miscounts nothing.
_PATHS: dict[ScrapedType, str] = {
    "cpu": "profile?seconds={}",
    "alloc": "allocs?seconds={}",
    "wait": "mutex?seconds={}",
    "heap": "heap",
}
_GRACE_SECONDS = 30
_REVISION = re.compile(r"[\w.+/-]{1,255}")
_REVISION_KEYS = ("revision", "commit", "gitcommit", "git_commit", "sha", "version")


@dataclass(frozen=True)
class _Target:
    service: str
    roots: Sequence[str]
    url: str
    settings: Scrape

    @property
    def instance(self) -> str:
        return self.url.partition("://")[2].rstrip("/")


class Scraper:
    def __init__(self, config: Config, store: Store, intake: Intake, jobs: Jobs) -> None:
        self._store, self._intake, self._jobs = store, intake, jobs
        self.targets = list(
            {  # one that is listed twice would count twice
                url.rstrip("/"): _Target(name, service.roots, url.rstrip("/"), scrape)
                for name, service in config.services.items()
                for scrape in service.scrape
                for url in scrape.targets
            }.values()
        )
        self._problems: dict[str, dict[tuple[str, str], str]] = {target.service: {} for target in self.targets}

    async def keep(self) -> None:
        """Scrapes while no other server of this store does, and takes over when that one falls silent."""
        with ThreadPoolExecutor(1, "perfsift-scraping") as holder:  # a lock belongs to one thread
            while True:
                held = ExitStack()
                lock = self._store.locked(None, "scraping", wait=False, everywhere=bool(self._store.bucket))
                try:
                    if await asyncio.wrap_future(holder.submit(held.enter_context, lock)):
                        await self._scrape_all(holder)
                    problem = ""
                except* StoreError as failures:
                    problem = str(failures.exceptions[0])
                finally:
                    holder.submit(held.close)
                for service in self._problems:
                    self._jobs.note("scrape", service, problem)
                await asyncio.sleep(min(target.settings.every for target in self.targets))

    async def _scrape_all(self, holder: Executor) -> None:
        limits = httpx.Limits(max_connections=None, max_keepalive_connections=0)
        async with httpx.AsyncClient(limits=limits, timeout=None) as client, asyncio.TaskGroup() as loops:
            for target in self.targets:
                for type in dict.fromkeys(target.settings.types):
                    loops.create_task(self._keep_scraping(client, target, type, holder))

    async def _keep_scraping(
        self, client: httpx.AsyncClient, target: _Target, type: ScrapedType, holder: Executor
    ) -> None:
        problems, every = self._problems[target.service], target.settings.every
        while True:
            await asyncio.wrap_future(holder.submit(self._store.check_locks))  # another server may have taken over
            due = time.monotonic() + every
            try:
                async with asyncio.timeout(every + _GRACE_SECONDS):
                    start, revision = int(time.time()), await _revision(client, target)
                    data = await _get(client, target, f"/debug/pprof/{_PATHS[type].format(every)}")
                await self._intake.accept(partial(_batch_of, target, type, data, start, revision))
                problems.pop((target.url, type), None)
            except (httpx.HTTPError, httpx.InvalidURL, TimeoutError) as error:  # whose own words may quote a header
                problems[target.url, type] = f"{target.instance} cannot be reached ({error.__class__.__name__})."
            except (PerfsiftError, HTTPException) as error:
                problems[target.url, type] = printable(f"{target.instance}: {error}")
            said = sorted(set(problems.values()))
            self._jobs.note(
                "scrape", target.service, " ".join(said[:3]) + f" And {len(said) - 3} more." * (len(said) > 3)
            )
            await asyncio.sleep(due - time.monotonic())


async def _get(client: httpx.AsyncClient, target: _Target, path: str) -> bytes:
    headers, body = authorization(target.settings.token_env, target.settings.user), bytearray()
    # Redirects are not followed, and nothing is inflated here, where it would have no limit.
    async with client.stream("GET", target.url + path, headers=headers | {"Accept-Encoding": "identity"}) as answer:
        async for block in answer.aiter_raw():
            body += block
            if len(body) > MAX_BYTES:
                raise SourceError(f"{path} gives over {MAX_BYTES >> 20} MiB", "Set a shorter `every`.")
    if answer.status_code != httpx.codes.OK:
        # Go's own reasons, such as that another profile is being taken. A proxy's page may quote the token.
        reason = f" {shown(body[:200].decode(errors='replace').strip())}" * ("x-go-pprof" in answer.headers)
        remedy = "Check that it serves net/http/pprof there, and that nothing else profiles it."
        raise SourceError(f"{path} answered {answer.status_code}{reason}", remedy)
    return bytes(body)


async def _revision(client: httpx.AsyncClient, target: _Target) -> str | None:
    """Returns what the target says that it runs: the whole text of its answer, or a member of its JSON."""
    if not (path := target.settings.revision_path):
        return None
    text = (await _get(client, target, path))[: 1 << 16].decode(errors="replace").strip()
    with suppress(ValueError, RecursionError):
        if isinstance(document := json.loads(text), Mapping):
            members = {key.lower(): value for key, value in document.items()}
            text = next((str(members[key]) for key in _REVISION_KEYS if members.get(key)), "")
    if not _REVISION.fullmatch(text):
        raise SourceError(
            f"{path} gives no revision", "Have it answer with the commit, or with JSON that has `revision`."
        )
    return text


def _batch_of(
    target: _Target, type: ScrapedType, data: bytes, start: int, revision: str | None, store: Store
) -> Checked:
    data, found = inflate(data, "the profile", MAX_UPLOAD_BYTES), Found()
    labels, origin = {"instance": target.instance[:255], **target.settings.labels}, origin_of(target.url, data)
    profiles = read_upload(data, "pprof", time=start, roots=target.roots, type=type, is_interval=False)
    for number, profile in enumerate(profile for profile in profiles if profile.type == type):
        details = {**profile.labels, **labels}
        found.add(target.service, [replace(profile, revision=revision, labels=details, origin=f"{origin}/{number}")])
    return found.checked(store)
