"""One profile from a Pyroscope client, whichever way it came, and how uploads become a batch."""

import hashlib
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

from perfsift.core.batches import LONGEST_TEXT, MAX_LABELS, MAX_PROFILES, write_batch
from perfsift.core.compression import inflate
from perfsift.core.errors import InputError, TooLargeError
from perfsift.core.model import Profile
from perfsift.core.source import NotCpuError, shown
from perfsift.ingest.uploads import MAX_FRAMES, MAX_RECORDS, MAX_UPLOAD_BYTES, read_upload
from perfsift.server.pushes.intake import Checked, check
from perfsift.store import Store

DEFAULT_PERIOD_NS = 10**7  # Pyroscope assumes 100 Hz
CPU_KINDS = ("", "cpu", "process_cpu", "itimer")

_REVISION_KEYS = ("revision", "service_git_ref")
_SEND_LESS = "Send less at a time."


@dataclass(frozen=True)
class Upload:
    service: str
    labels: Mapping[str, str]
    data: bytes
    format: str
    time: int  # serves where the data has none
    origin: str
    kind: str = "cpu"  # as its sender names it
    period_ns: int | None = None
    unit_ns: int | None = None  # of the numbers of a format without units, if they are amounts of time

    @property
    def may_hold_cpu(self) -> bool:
        return self.kind in (*CPU_KINDS, "wall")


def origin_of(sender: str, data: bytes) -> str:
    """Return an idempotency key: the same for a retry, but not for another sender's equal profile."""
    return hashlib.blake2b(sender.encode(errors="replace") + data, digest_size=16).hexdigest()


def batch_of(uploads: Callable[[], Iterable[Upload]], roots: Mapping[str, Sequence[str]], store: Store) -> Checked:
    """`roots` are those of each service."""
    found: list[tuple[str, Profile]] = []
    room, rows, frames, skipped = MAX_UPLOAD_BYTES, 0, 0, []
    for upload in uploads():
        data = inflate(upload.data, "the profile", room) if upload.may_hold_cpu else b""
        room -= len(data)
        try:
            profiles = list(_profiles(replace(upload, data=data), roots.get(upload.service, ())))
        except NotCpuError as error:
            skipped.append((upload.service, f"{error.cause}. {error.remedy}"))
            continue
        rows += sum(len(profile.counts) for profile in profiles)
        frames += sum(
            len(profile.stacks[number]) for profile in profiles for number in set(profile.stack_index.tolist())
        )
        found += [(upload.service, profile) for profile in profiles]
        if len(found) > MAX_PROFILES or rows > MAX_RECORDS or frames > MAX_FRAMES:
            cause = f"it holds more than {MAX_PROFILES:,} profiles, {MAX_RECORDS:,} records or {MAX_FRAMES:,} frames"
            raise TooLargeError(cause, _SEND_LESS, "the request")
    return check(write_batch(found), store)._replace(skipped=tuple(skipped))


def _profiles(upload: Upload, roots: Sequence[str]) -> Iterator[Profile]:
    if not upload.may_hold_cpu:
        raise NotCpuError(f"this is a profile of {shown(upload.kind)}, not of CPU time", "Send a CPU profile.")
    if not 0 < len(upload.service) <= LONGEST_TEXT:
        raise InputError(f"the service needs a name of up to {LONGEST_TEXT} characters", "Set the application's name.")
    profiles = read_upload(
        upload.data,
        upload.format,
        time=upload.time,
        period_ns=upload.period_ns,
        roots=roots,
        is_wall=upload.kind == "wall",
        per_sample=upload.unit_ns and (upload.period_ns or DEFAULT_PERIOD_NS) / upload.unit_ns,
    )
    for number, profile in enumerate(profiles):
        labels = {**upload.labels, **profile.labels}
        revisions = [labels.pop(key, "")[:LONGEST_TEXT] for key in _REVISION_KEYS]
        yield replace(
            profile,
            revision=next((revision for revision in revisions if revision not in ("", "HEAD")), None),
            labels=_kept(labels),
            period_ns=profile.period_ns or DEFAULT_PERIOD_NS,
            origin=f"{upload.origin}/{number}",
        )


def _kept(labels: Mapping[str, str]) -> dict[str, str]:
    """An empty value is no label, as in Prometheus, and two underscores mark Pyroscope's own."""
    kept = {
        key[:LONGEST_TEXT]: value[:LONGEST_TEXT]
        for key, value in labels.items()
        if key and value and key != "service_name" and not key.startswith("__")
    }
    if len(kept) > MAX_LABELS:
        raise TooLargeError(f"it has {len(kept):,} labels", f"Send at most {MAX_LABELS}.", "the profile")
    return kept
