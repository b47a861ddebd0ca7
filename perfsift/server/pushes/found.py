"""The profiles that were read from one request in another tool's format, on their way to becoming a batch."""

import hashlib
from collections import defaultdict
from collections.abc import Iterable

from perfsift.core.batches import LONGEST_TEXT, MAX_PROFILES, write_batch
from perfsift.core.errors import InputError, TooLargeError
from perfsift.core.model import Profile
from perfsift.ingest.uploads import MAX_FRAMES, MAX_RECORDS
from perfsift.server.pushes.intake import Checked, check
from perfsift.store import Store
from perfsift.store.cumulative import increases


def origin_of(sender: str, data: bytes) -> str:
    """Return an idempotency key: the same for a retry, but not for another sender's equal profile."""
    return hashlib.blake2b(sender.encode(errors="replace") + data, digest_size=16).hexdigest()


class Found:
    def __init__(self) -> None:
        self._services = defaultdict[str, list[Profile]](list)
        self._profiles = self._rows = self._frames = 0

    def add(self, service: str, profiles: Iterable[Profile]) -> None:
        """Raises as soon as the request is beyond its limits."""
        for profile in profiles:
            if not 0 < len(service) <= LONGEST_TEXT:
                cause = f"the service needs a name of up to {LONGEST_TEXT} characters"
                raise InputError(cause, "Set the application's name.")
            self._services[service].append(profile)
            self._profiles += 1
            self._rows += len(profile.counts)
            self._frames += sum(len(profile.stacks[number]) for number in set(profile.stack_index.tolist()))
            if self._profiles > MAX_PROFILES or self._rows > MAX_RECORDS or self._frames > MAX_FRAMES:
                limits = f"{MAX_PROFILES:,} profiles, {MAX_RECORDS:,} records or {MAX_FRAMES:,} frames"
                raise TooLargeError(f"it holds more than {limits}", "Send less at a time.", "the request")

    def checked(self, store: Store) -> Checked:
        pairs = []
        for service, profiles in self._services.items():
            # A process may have run for months before its first push.
            with increases(store, service, profiles, whole_first=False) as added:
                pairs += [(service, profile) for profile in added if profile.samples]
        return check(write_batch(pairs), store)
