"""One profile from a Pyroscope client, whichever way it came, and how uploads become a batch."""

import hashlib
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

from perfsift.batches import LONGEST_TEXT, MAX_LABELS, MAX_PROFILES, write_batch
from perfsift.errors import InputError, TooLargeError
from perfsift.ingest.compression import inflate
from perfsift.ingest.counts import round_counts
from perfsift.ingest.source import NotCpuError
from perfsift.ingest.uploads import MAX_FRAMES, MAX_RECORDS, MAX_UPLOAD_BYTES, read_upload
from perfsift.model import Profile
from perfsift.server.intake import Checked, check
from perfsift.store import Store

DEFAULT_PERIOD_NS = 10**7  # Pyroscope assumes 100 Hz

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
    is_cpu: bool = True
    period_ns: int | None = None
    in_nanoseconds: bool = False  # what the numbers of a format without units are


def origin_of(sender: str, data: bytes) -> str:
    """The same for a retry, and not for another sender's equal profile."""
    return hashlib.blake2b(sender.encode(errors="replace") + data, digest_size=16).hexdigest()


def batch_of(uploads: Callable[[], Iterable[Upload]], roots: Mapping[str, Sequence[str]], store: Store) -> Checked:
    """`roots` are those of each service."""
    found: list[tuple[str, Profile]] = []
    room, rows, frames, skipped = MAX_UPLOAD_BYTES, 0, 0, []
    for upload in uploads():
        data = inflate(upload.data, "the profile", room) if upload.is_cpu else b""
        room -= len(data)
        try:
            profiles = list(_profiles(replace(upload, data=data), roots.get(upload.service, ())))
        except NotCpuError:
            skipped.append(upload.service)
            continue
        rows += sum(len(one.counts) for one in profiles)
        frames += sum(len(one.stacks[number]) for one in profiles for number in set(one.stack_index.tolist()))
        found += [(upload.service, profile) for profile in profiles]
        if len(found) > MAX_PROFILES or rows > MAX_RECORDS or frames > MAX_FRAMES:
            cause = f"it holds more than {MAX_PROFILES:,} profiles, {MAX_RECORDS:,} records or {MAX_FRAMES:,} frames"
            raise TooLargeError(cause, _SEND_LESS, "the request")
    return check(write_batch(found), store)._replace(skipped=tuple(skipped))


def _profiles(upload: Upload, roots: Sequence[str]) -> Iterator[Profile]:
    if not upload.is_cpu:
        raise NotCpuError("its sender says that it is not of CPU time", "Send a CPU profile.")
    if not 0 < len(upload.service) <= LONGEST_TEXT:
        raise InputError(f"the service needs a name of up to {LONGEST_TEXT} characters", "Set the application's name.")
    profiles = read_upload(upload.data, upload.format, time=upload.time, period_ns=upload.period_ns, roots=roots)
    for number, profile in enumerate(profiles):
        labels = {**upload.labels, **profile.labels}
        revisions = [labels.pop(key, "")[:LONGEST_TEXT] for key in _REVISION_KEYS]
        period_ns, counts = profile.period_ns or DEFAULT_PERIOD_NS, profile.counts
        if upload.in_nanoseconds:
            counts = round_counts(counts / period_ns, profile.stack_index, profile.times)
        yield replace(
            profile,
            counts=counts,
            revision=next((one for one in revisions if one not in ("", "HEAD")), None),
            labels=_kept(labels),
            period_ns=period_ns,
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
