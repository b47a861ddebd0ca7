"""One profile from a Pyroscope client, whichever way it came, and how uploads become a batch."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

from perfsift.core.batches import LONGEST_TEXT, MAX_LABELS
from perfsift.core.compression import inflate
from perfsift.core.errors import TooLargeError
from perfsift.core.measure import ProfileType
from perfsift.core.model import Profile
from perfsift.core.source import OtherTypeError, shown
from perfsift.ingest.labels import REVISION_KEYS
from perfsift.ingest.sample_types import amount_type, is_sampled, scale_to
from perfsift.ingest.tally import NANOSECONDS
from perfsift.ingest.uploads import MAX_UPLOAD_BYTES, read_upload
from perfsift.server.pushes.found import Found
from perfsift.server.pushes.intake import Checked
from perfsift.store import Store

DEFAULT_PERIOD_NS = 10**7  # Pyroscope assumes 100 Hz
CPU_KINDS = ("", "cpu", "process_cpu", "itimer")
SAMPLES = ("", "samples", "count")

_NUMBERS_OF_THINGS = ("_objects", "_count", "_samples")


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
    units: str = ""  # of the numbers of a format that states none
    is_interval: bool = True  # or else it may count from the start of its process
    previous: bytes = b""  # a cumulative profile to subtract, as old Go clients send
    contexts: bytes = b""  # the labels of a JFR recording

    @property
    def type(self) -> ProfileType | None:
        """What its sender says that it is. pprof names its own columns, and `memory` may hold two types."""
        if self.kind in (*CPU_KINDS, "wall"):
            return "wall" if self.kind == "wall" else "cpu"
        return None if self.kind == "memory" or self.kind.endswith(_NUMBERS_OF_THINGS) else amount_type(self.kind)

    @property
    def may_be_stored(self) -> bool:
        if self.format in ("folded", "lines"):
            return bool(self.type and (is_sampled(self.type) or self.format == "folded") and self.per_sample)
        return bool(self.type) or self.format == "jfr" or (self.format == "pprof" and self.kind == "memory")

    @property
    def per_sample(self) -> float:
        """How much of its numbers makes one in the unit of its type, or 0 if they are of something else."""
        unit = self.units.removeprefix("lock_")
        if not self.type or self.format not in ("folded", "lines"):
            return 1
        if is_sampled(self.type):
            period = self.period_ns or DEFAULT_PERIOD_NS
            return period / NANOSECONDS[unit] if self.units in NANOSECONDS else float(self.units in SAMPLES)
        scale = scale_to(self.type, unit or ("nanoseconds" if self.type == "wait" else "bytes"))
        return scale and 1 / scale


def batch_of(uploads: Callable[[], Iterable[Upload]], roots: Mapping[str, Sequence[str]], store: Store) -> Checked:
    """`roots` are those of each service."""
    found, skipped = Found(), []
    room = MAX_UPLOAD_BYTES
    for upload in uploads():
        data = inflate(upload.data, "the profile", room) if upload.may_be_stored else b""
        room -= len(data)
        try:
            found.add(upload.service, _profiles(replace(upload, data=data), roots.get(upload.service, ())))
        except OtherTypeError as error:
            skipped.append((upload.service, f"{error.cause}. {error.remedy}"))
    return found.checked(store)._replace(skipped=tuple(skipped))


def _profiles(upload: Upload, roots: Sequence[str]) -> Iterator[Profile]:
    if not upload.may_be_stored:
        what = upload.kind if upload.units in SAMPLES or not upload.type else upload.units
        remedy = "Send CPU time, wall-clock time, waiting or bytes."
        raise OtherTypeError(f"this is a profile of {shown(what)}, which perfsift does not store", remedy)
    read = partial(
        read_upload,
        format=upload.format,
        time=upload.time,
        period_ns=upload.period_ns,
        roots=roots,
        type=upload.type,
        is_interval=upload.is_interval and not upload.previous,
        per_sample=upload.per_sample,
        contexts=inflate(upload.contexts, "the labels", MAX_UPLOAD_BYTES),
    )
    profiles = read(upload.data)
    if upload.previous:
        earlier = read(inflate(upload.previous, "the previous profile", MAX_UPLOAD_BYTES))
        profiles = [_since(profile, earlier) if profile.cumulative else profile for profile in profiles]
    for number, profile in enumerate(profiles):
        labels = {**upload.labels, **profile.labels}
        revisions = [labels.pop(key, "")[:LONGEST_TEXT] for key in REVISION_KEYS]
        yield replace(
            profile,
            revision=next((revision for revision in revisions if revision not in ("", "HEAD")), None),
            labels=_kept(labels),
            period_ns=(profile.period_ns or DEFAULT_PERIOD_NS) if is_sampled(profile.type) else None,
            origin=f"{upload.origin}/{number}",
        )


def _since(profile: Profile, earlier: Sequence[Profile]) -> Profile:
    alike = (other for other in earlier if (other.type, other.labels) == (profile.type, profile.labels))
    before = next((other.merged() for other in alike), {})
    return profile.less(lambda stack: before.get(stack, 0))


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
