"""Requests as a profile of the type `requests`, so that they are pushed, stored and compacted as samples are.

A stack begins with the endpoint's frame. Where the middleware counted, `[le=SECONDS]` follows, the upper bound of a
bucket of latency, and then `[status=error]` for a request that failed. Every value is a number of requests.
"""

from collections.abc import Sequence

from perfsift.core.frames import label_frame, label_of
from perfsift.core.model import Stack

ENDPOINT, LATENCY = "endpoint", "le"
FAILED = label_frame("status", "error")


def endpoint_frame(name: str) -> str:
    """Return the frame of an endpoint that is given as `GET /cart`, or already as `[endpoint=GET /cart]`."""
    label = label_of(name := name.strip())
    return label_frame(ENDPOINT, label[1] if label and label[0] == ENDPOINT else name)


def endpoint_of(stack: Sequence[str]) -> str:
    """Return a stack's outermost endpoint frame, or "" if it has none."""
    return next((frame for frame in stack if is_endpoint(frame)), "")


def is_endpoint(frame: str) -> bool:
    return frame.startswith(f"[{ENDPOINT}=") and frame.endswith("]")


def endpoint_name(frame: str) -> str:
    return frame.removeprefix(f"[{ENDPOINT}=").removesuffix("]")


def service_frame(service: str) -> str:
    """Return the name under which a whole service that got evenly dearer is reported."""
    return label_frame("service", service)


def request_stack(endpoint: str, latency: float, has_failed: bool) -> Stack:
    return (endpoint, label_frame(LATENCY, f"{latency:.3g}"), *[FAILED] * has_failed)


def latency_of(stack: Stack) -> float | None:
    """Return the upper bound of a stack's bucket of latency, in seconds, if it has one."""
    label = label_of(stack[1]) if len(stack) > 1 else None
    try:
        return float(label[1]) if label and label[0] == LATENCY else None
    except ValueError:
        return None
