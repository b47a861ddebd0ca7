"""The detector that a command line asks for: a registered one, or one that watches values as they come."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar

from perfsift.bench.detectors import registry
from perfsift.core.errors import InputError
from perfsift.core.model import Floats
from perfsift.detect.interface import ChangePoint, Detector, Monitor


@dataclass(frozen=True)
class _Replayed:
    """Feeds a whole series to a new monitor."""

    new_monitor: Callable[[], Monitor]

    least_points: ClassVar[int] = 10

    def detect(self, values: Floats) -> list[ChangePoint]:
        return self.new_monitor().update(values)


def choose_detector(
    method: str | None, settings: Mapping[str, object], online: bool = False, model: Path | None = None
) -> tuple[str, Detector]:
    """The method's name, and the detector."""
    if online and not registry.is_streaming(method):
        name, monitors = choose_monitors(method, settings, model)
        return name, _Replayed(monitors)
    if model:
        raise InputError("only the online fusions take a model", "Add --online and leave out --method.", str(model))
    return method or registry.DEFAULT, registry.create(method or registry.DEFAULT, settings)


def choose_monitors(
    method: str | None, settings: Mapping[str, object], model: Path | None
) -> tuple[str, Callable[[], Monitor]]:
    if method and registry.is_streaming(method):
        from perfsift.bench.detectors.sequential import Streaming

        detector = choose_detector(method, settings, model=model)[1]
        assert isinstance(detector, Streaming)
        return method, detector.monitor
    from perfsift.detect.online.opening import open_monitors

    if settings:
        raise InputError(
            "this online method has no settings", "Leave out --set; `perfsift train` fits it to your data."
        )
    return method or "online", open_monitors(method, model)
