"""Compare-and-swap on a small object in a bucket, by S3's conditional writes, which Arrow's client lacks."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from perfsift.config.storage import S3
from perfsift.store.disks import S3_ATTEMPTS, S3_CONNECT_SECONDS, S3_SILENCE_SECONDS, s3_address

_NOT_MET = ("PreconditionFailed", "ConditionalRequestConflict", "NoSuchKey")


def read(settings: S3, path: str) -> tuple[bytes, str | None]:
    """Returns an object's content and its ETag, from one request. One that is not there has no ETag."""
    with _unless_refused():
        reply = _client(settings).get_object(**_located(path))
        return reply["Body"].read(), reply["ETag"]
    return b"", None


def swap(settings: S3, path: str, content: bytes, etag: str | None) -> str | None:
    """Writes an object if it still has this ETag, or without one if it is absent. Returns the new ETag, or None.

    None can also mean that the write succeeded, and was tried again because its reply was lost.
    """
    with _unless_refused():
        condition = {"IfMatch": etag} if etag else {"IfNoneMatch": "*"}
        return str(_client(settings).put_object(**_located(path), Body=content, **condition)["ETag"])
    return None


def _located(path: str) -> dict[str, str]:
    bucket, _, key = path.partition("/")
    return {"Bucket": bucket, "Key": key}


@contextmanager
def _unless_refused() -> Iterator[None]:
    """Ends the block if the object is absent or has changed. Other failures become an `OSError`."""
    from botocore.exceptions import BotoCoreError, ClientError

    try:
        yield
    except (BotoCoreError, ClientError) as error:
        if not (isinstance(error, ClientError) and error.response["Error"].get("Code") in _NOT_MET):
            raise OSError(str(error)) from error


@cache
def _client(settings: S3) -> Any:
    from botocore import UNSIGNED
    from botocore.config import Config
    from botocore.session import Session

    region, endpoint = s3_address(settings)
    session = Session()
    options = Config(
        signature_version="s3v4" if session.get_credentials() else UNSIGNED,
        connect_timeout=S3_CONNECT_SECONDS,
        read_timeout=S3_SILENCE_SECONDS,
        retries={"mode": "standard", "total_max_attempts": S3_ATTEMPTS},
        proxies={},  # like Arrow's client
        request_checksum_calculation="when_required",  # not every S3-compatible server knows the newer ones
        response_checksum_validation="when_required",
    )
    return session.create_client("s3", region, endpoint_url=endpoint, config=options)
