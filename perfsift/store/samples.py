"""`Store`: writes, reads and compacts profiles, by service and type."""

import fcntl
import logging
import shutil
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import cache, partial
from pathlib import Path
from typing import IO, TYPE_CHECKING, Literal, Self, TypeVar

from perfsift.config import Config
from perfsift.config.database import DatabaseAddress
from perfsift.config.storage import LEASE_SECONDS, S3_SCHEME, Retention
from perfsift.core.errors import InputError, StoreError
from perfsift.core.measure import COST_TYPES, PROFILE_TYPES, ProfileType
from perfsift.core.model import Deploy, Profile, Stack
from perfsift.core.units import END_OF_TIME, format_time
from perfsift.store import locks, repair, selecting
from perfsift.store.catalog import Catalog, is_loose, pruned_until
from perfsift.store.compaction import Ageing, Compacted, clear_away, compact_parts, free_space
from perfsift.store.deploys import deploys
from perfsift.store.folders import FORMAT, Folder, UnreadableFileError, check_format
from perfsift.store.layout import ServiceFiles
from perfsift.store.manifest import Fence
from perfsift.store.memo import Memo
from perfsift.store.migration import FILE_STEPS, KEEP_DETAIL, MARKER, UNFINISHED, migrate_files
from perfsift.store.pruning import Pruning, Prunings
from perfsift.store.renaming import rename
from perfsift.store.writing import Batch, Written, write_batch

if TYPE_CHECKING:
    from perfsift.store.postgres import Postgres

T = TypeVar("T")
log = logging.getLogger(__name__)

STATE_ID = "state-id"  # the file that says which state is this store's
_TYPES = "types"  # in a service's folder, with a folder for each type of profile but `cpu`
_MOST_LOOSE_FILES = 32
_KEEP_EVERYTHING = Retention()
_NO_PRUNING: Prunings = {}
_MIGRATE = "Run `perfsift compact` as a user who may write the store, with some free space."


@dataclass(frozen=True)
class Store:
    root: Path  # on this machine: the state and the locks, and the samples too unless they are in a bucket
    bucket: Folder | None = None
    roots: Mapping[str, tuple[str, ...]] = field(default_factory=dict, compare=False)  # of each service's releases
    database: "Postgres | None" = field(default=None, compare=False)  # if shared: for the state, locks and the inbox
    lease: float = field(default=LEASE_SECONDS, compare=False)
    held_back: str = field(default="", init=False, compare=False)  # why it could not migrate; it may then only be read

    def __post_init__(self) -> None:
        with self.explaining_failures("read"):
            if self.root.exists() and not self.root.is_dir():
                cause = "the store is a folder, and this is a file"
                raise StoreError(cause, "Set `store` to a folder.", str(self.root))
        if [folder for folder in dict.fromkeys([self.local, self.folder]) if self.is_behind(folder)]:
            try:
                self._migrate()
            except StoreError as error:
                object.__setattr__(self, "held_back", f"{error.place}: {error.cause}")
                _warn_once(self.held_back)

    def _migrate(self) -> None:
        """Other processes and machines wait until it is done, and then find nothing left to do."""

        def run_steps(service: str) -> None:
            with self.changing(self.files(service), "compact", "write") as files:
                for step in FILE_STEPS:
                    step(files)

        with self.locked(None, "migrate", everywhere=True):
            if self.is_behind(self.folder):
                migrate_files(self.folder, lambda service: self.despite_damage(service, partial(run_steps, service)))
            if self.bucket and self.is_behind(self.local):
                self.local.write_text(MARKER, f"{FORMAT}\n")

    @classmethod
    def of(cls, config: Config) -> Self:
        roots = {name: service.roots for name, service in config.services.items()}
        database = None
        if config.state:
            from perfsift.store.postgres import Postgres  # slow to load

            database = Postgres(DatabaseAddress.parse(config.state), config.lease)
        if isinstance(config.store, Path):
            return cls(config.store, None, roots, database, config.lease)
        bucket = Folder(config.store.removeprefix(S3_SCHEME), config.s3)
        return cls(config.s3.state, bucket, roots, database, config.lease)

    @property
    def folder(self) -> Folder:
        """Where the files that never change are."""
        return self.bucket or self.local

    @property
    def repositories(self) -> Path:
        """Where the copies of remote repositories are. They can always be fetched again."""
        return self.root / "repositories"

    def memo(self, service: str, scan: str) -> Memo:
        """Return what a scan of the service keeps for its next run."""
        return Memo(self.local / "cache" / service / scan)

    def files(self, service: str, type: ProfileType = "cpu") -> ServiceFiles:
        """Return the files of one type of a service's profiles. No two types share a file."""
        folder = self.folder / "services" / service
        return ServiceFiles(folder if type == "cpu" else folder / _TYPES / type, service, self.roots.get(service, ()))

    def types(self, service: str) -> list[ProfileType]:
        """Return the types of profile that the service may have files of. `cpu` is always the first."""
        found = (self.files(service).folder / _TYPES).folders()
        return [type for type in PROFILE_TYPES if type == "cpu" or type in found]

    def cost_types(self, service: str) -> list[ProfileType]:
        """Return the types of cost that the service has profiles of, with `cpu` first."""
        types = (type for type in self.types(service) if type in COST_TYPES)
        return [type for type in types if self.files(service, type).names("totals")]

    def main_type(self, service: str) -> ProfileType:
        """Return the type whose profiles tell when the service ran, and in which revisions."""
        return next(iter(self.cost_types(service)), "cpu")

    def is_behind(self, folder: Folder) -> bool:
        """Whether the folder has an older format, or is on its way from one. A newer one is an error."""
        if (version := folder.read_text(MARKER)) is None:  # it is new, or a copy that left the marker out
            return bool((folder / "services").folders())
        check_format(version := version.strip() or "1", f"{folder}/{MARKER}")
        return int(version) < FORMAT or folder.read_text(UNFINISHED) is not None

    def services(self, type: ProfileType = "cpu") -> list[str]:
        """Return the services that have profiles of this type."""
        return [name for name in self.service_folders() if self.files(name, type).names("totals")]

    def service_folders(self) -> list[str]:
        """Return every service that has a folder, whatever its types, and even if retention has emptied it."""
        return (self.folder / "services").folders()

    def write(self, service: str, profiles: Sequence[Profile], bin_seconds: int, tidy: bool = True) -> Written:
        """Store profiles of one type, all or none. Samples that were stored before are counted once.

        Now and then it also joins small files, unless the caller sees to that and turns `tidy` off.
        """
        types: set[ProfileType] = {profile.type for profile in profiles} or {"cpu"}
        if len(types) > 1:
            raise ValueError(f"profiles of several types are written one type at a time: {', '.join(sorted(types))}")
        files, profiles = self.files(service, *types), [profile for profile in profiles if profile.samples]
        if not all(0 <= profile.times.min() <= profile.times.max() < END_OF_TIME for profile in profiles):
            raise InputError("a sample's time is before 1970 or after 9999", "Check the unit of the times.", service)
        if not profiles:
            return Written(0, 0)
        batch = Batch.of(profiles)
        batch.rename(files.normal_frame)

        def write() -> Written:
            while True:
                with suppress(locks.LostLeaseError), self.changing(files, "write") as held:
                    return write_batch(held, batch, bin_seconds)

        written = self.despite_damage(service, write)
        try:
            if tidy and sum(map(is_loose, files.names("totals"))) >= _MOST_LOOSE_FILES:
                self.compact(service, wait=False)
        except StoreError as error:
            log.warning("the samples are stored, but small files were not joined: %s", error)
        return written

    def compact(
        self,
        service: str,
        retention: Retention = _KEEP_EVERYTHING,
        now: int | None = None,
        wait: bool = True,
        prunings: Prunings = _NO_PRUNING,
    ) -> Compacted | None:
        """Join small files and apply the retention, for every type of profile, and return the numbers of parts.

        Without `wait`, return None if another process is compacting the service.
        """

        def compact(files: ServiceFiles, ageing: Ageing) -> Compacted | None:
            with ExitStack() as stack:
                if not stack.enter_context(self.locked(service, "compact", wait, everywhere=True)):
                    return None
                files = stack.enter_context(_fenced(files, "compact"))
                clear_away(files)
                if (orphans := set(repair.orphans(files))) or repair.uncommitted_totals(files):  # or a write under way
                    with self.changing(files, "write"):
                        repair.recover_orphans(files)
                    found = [part for part in Catalog.of(files).parts() if part.name in orphans]
                    rename(files, found)  # they may be from a backup of an older format
                return compact_parts(files, ageing)

        counts = []
        for type in self.types(service):
            ageing = _ageing(type, retention, prunings, int(time.time()) if now is None else now)
            if (done := self.despite_damage(service, partial(compact, self.files(service, type), ageing))) is None:
                return None
            counts.append(done)
        return Compacted.summed(counts)

    def delete_spare_files(self) -> None:
        """For a full disk: deletes the files that were replaced, which may fail a reader, and the scans' caches."""
        for service in self.service_folders():
            with self.locked(service, "compact", wait=False, everywhere=True) as is_held:
                for type in self.types(service) if is_held else ():
                    self.despite_damage(service, partial(clear_away, self.files(service, type), at_once=True))
        shutil.rmtree(self.root / "cache", ignore_errors=True)

    def free_space(self, service: str, retention: Retention, now: int, prunings: Prunings) -> Compacted:
        """Applies the retention on a full disk, and joins nothing."""

        def free(type: ProfileType) -> Compacted:
            with self.changing(self.files(service, type), "compact") as files:
                return free_space(files, _ageing(type, retention, prunings, now))

        return Compacted.summed([self.despite_damage(service, partial(free, type)) for type in self.types(service)])

    def default_pruning(self) -> Literal["auto", "never"]:
        """A store that began when nothing was ever deleted loses no detail until its settings say so."""
        return "auto" if self.folder.read_text(KEEP_DETAIL) is None else "never"

    def profile(
        self, service: str, start: int | None = None, end: int | None = None, type: ProfileType = "cpu"
    ) -> Profile:
        """Return the samples from `start` until just before `end`, merged. Mixed rates are given in the highest."""
        files, start, end = self.files(service, type), start or 0, END_OF_TIME if end is None else end
        return replace(self.despite_damage(service, lambda: selecting.merged(files, start, end)), type=type)

    def merged(
        self, service: str, start: int | None = None, end: int | None = None, type: ProfileType = "cpu"
    ) -> dict[Stack, int]:
        profile = self.profile(service, start, end, type)
        return dict(zip(profile.stacks, profile.counts.tolist(), strict=True))

    def deploys(
        self, service: str, bin_seconds: int, unlabelled: bool = False, type: ProfileType = "cpu"
    ) -> list[Deploy]:
        """The deploys that the samples' revision labels show. `unlabelled` adds an empty one where they stop."""
        found = self.despite_damage(service, lambda: deploys(self.files(service, type), bin_seconds))
        return [deploy for deploy in found if deploy.revision or unlabelled]

    def extent(self, service: str, type: ProfileType = "cpu") -> tuple[int, int] | None:
        """The times of the first and the last sample."""
        return self.files(service, type).extent()

    def despite_damage(self, service: str, work: Callable[[], T]) -> T:
        """Return `work()`. If it meets a damaged file of the service, set that file aside and run it again."""
        met: set[str] = set()
        while True:
            try:
                return work()
            except UnreadableFileError as error:
                if error.place in met or not self.set_aside(service, error):
                    raise
                met.add(error.place)

    def losses(self, service: str, start: int, end: int, type: ProfileType = "cpu") -> list[str]:
        """A note for each stretch of a span that scans cannot read: it was set aside, or pruned."""
        notes = repair.losses(files := self.files(service, type), start, end)
        if last := pruned_until(files, start, end):
            notes.append(f"samples until {format_time(last)} are left out, as they are pruned")
        return notes

    def exists(self) -> bool:
        return self.folder.read_text(MARKER) is not None or bool(self.service_folders())

    def create(self) -> None:
        """Write the format marker if there is none, or fail if the store awaits an upgrade. Every write calls this."""
        if self.held_back:
            cause = f"cannot write the store before it is upgraded to format {FORMAT} ({self.held_back})"
            raise StoreError(cause, _MIGRATE, str(self.folder))
        if self.local.read_text(MARKER) is None:
            for folder in dict.fromkeys([self.folder, self.local]):
                if folder.read_text(MARKER) is None:
                    folder.write_text(MARKER, f"{1 if self.is_behind(folder) else FORMAT}\n")

    @contextmanager
    def changing(self, files: ServiceFiles, *purposes: str) -> Iterator[ServiceFiles]:
        """Takes a service's locks, "compact" before "write", and yields the files through which parts are published."""
        with ExitStack() as stack:
            for purpose in purposes:
                stack.enter_context(self.locked(files.service, purpose, everywhere=True))
                files = stack.enter_context(_fenced(files, purpose))
            yield files

    @contextmanager
    def locked(self, service: str | None, purpose: str, wait: bool = True, everywhere: bool = False) -> Iterator[bool]:
        """Whether the lock is held, which with `wait` it always is.

        It binds all who share the state, and once it is lost this thread's writes to the state fail. `everywhere` is
        for the files of the store, and binds all who share those.
        """
        if self.database and (self.bucket or not everywhere):
            self.create()
            with self.database.locked(_lock_name(service, purpose), wait) as is_held:
                yield is_held
            return
        with self._lock_file(service, purpose) as lock:
            if not (is_held := locks.take(lock, wait)) or not (everywhere and self.bucket):
                yield is_held
                return
            with self.explaining_failures("write"):
                holder = locks.holder_name(lock)
            with locks.leased(_lock_folder(self.bucket, service) / purpose, holder, wait, self.lease) as is_held:
                yield is_held

    def is_locked(self, service: str | None, purpose: str) -> bool:
        """Return whether a process that shares the state holds the lock."""
        if self.database:
            return self.database.is_locked(_lock_name(service, purpose))
        with self._lock_file(service, purpose) as lock:
            return not locks.take(lock, wait=False, kind=fcntl.LOCK_SH)

    def check_locks(self) -> None:
        """Raise if this thread has lost a lock. Call it just before an act that cannot be undone, such as sending."""
        if self.database:
            self.database.check_locks()

    def explaining_failures(self, action: str) -> AbstractContextManager[None]:
        return self.local.explaining_failures(action)

    @property
    def local(self) -> Folder:
        return Folder(str(self.root.absolute()))

    def _lock_file(self, service: str | None, purpose: str) -> IO[str]:
        folder = Path(_lock_folder(self.local, service).path)
        self.create()
        with self.explaining_failures("write"):
            folder.mkdir(parents=True, exist_ok=True)
            return (folder / f".{purpose}").open("a+")

    def set_aside(self, service: str, error: UnreadableFileError) -> bool:
        """Mend, rebuild or set aside the file that `error` names, and return whether anything changed."""

        def repaired(type: ProfileType) -> bool:
            with self.changing(self.files(service, type), "compact", "write") as files:
                return repair.set_aside(files, error)

        try:
            return any(map(repaired, self.types(service)))
        except UnreadableFileError as other:  # the repair met a second one
            return other.place != error.place and self.set_aside(service, other) and self.set_aside(service, error)
        except StoreError:
            return False  # such as a store that may only be read; the first error says more


def _ageing(type: ProfileType, retention: Retention, prunings: Prunings, now: int) -> Ageing:
    """A heap's level needs the number of its readings."""
    retention = retention.model_copy(update={"thin_after": None}) if type == "heap" else retention
    return Ageing(retention, prunings.get(type, Pruning()), now)


@cache
def _warn_once(reason: str) -> None:
    log.warning("the store is read with the names of format 1, as it cannot be upgraded (%s). %s", reason, _MIGRATE)


@contextmanager
def _fenced(files: ServiceFiles, purpose: str) -> Iterator[ServiceFiles]:
    """On a disk there is nothing to do, as nobody can take a file's lock from a process that lives."""
    if not files.folder.s3:
        yield files
        return
    fence = files.fence or Fence(files.folder, files.folder.s3)
    with fence.holding(purpose):
        yield replace(files, fence=fence)


def _lock_name(service: str | None, purpose: str) -> str:
    return purpose if service is None else f"{service}/{purpose}"


def _lock_folder(top: Folder, service: str | None) -> Folder:
    return top / "locks" if service is None else top / "locks" / service
