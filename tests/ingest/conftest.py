import pytest

from perfsift.core.errors import InputError
from perfsift.ingest import read_profiles


@pytest.fixture
def saved(tmp_path):
    """Writes text or bytes to a file whose name says nothing of its format."""

    def save(content):
        path = tmp_path / "input"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save


@pytest.fixture
def rows(saved):
    """The sorted (time, stack, count) of a file's content."""

    def read(content, **options):
        return sorted(
            (int(time), ";".join(profile.stacks[index]), int(count))
            for profile in read_profiles(saved(content), **options)
            for time, index, count in zip(profile.times, profile.stack_index, profile.counts, strict=True)
        )

    return read


@pytest.fixture
def refusal(saved, tmp_path):
    """The message that a file's content is refused with."""

    def read(content, **options):
        with pytest.raises(InputError) as caught:
            read_profiles(saved(content), **options)
        return str(caught.value).removeprefix(f"{tmp_path}/")

    return read
