"""The ways to fuse the statistics into one alarm (the thesis's §3.5): a network, a forest and a vote, as plain data.

The thesis feeds its learners a window of past statistics. Ours get each statistic at eleven splits, which shows a
growing change just as well and needs no convolution.
"""

from functools import cached_property
from typing import Annotated, Literal, Protocol, Self

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, model_validator

from perfsift.core.model import Floats, Mask
from perfsift.detect.online.features import STATISTICS, feature_count, features, strength
from perfsift.detect.online.windows import Windows

FUSIONS = ("network", "forest", "vote")
METHODS = (*FUSIONS, *STATISTICS)
MAX_SPAN = 10
MEMORY = 2 * MAX_SPAN  # the outputs that an alarm may depend on
# Far above what training makes. They keep a damaged model from overflowing or filling the memory.
_MOST_TREES, _MOST_LAYERS = 1000, 10
_Weight = Annotated[float, Field(ge=-1e9, le=1e9)]


class Fusion(Protocol):
    def outputs(self, windows: Windows) -> Floats:
        """Return the raw outputs, a row for each window."""

    def alarms(self, outputs: Floats) -> Mask:
        """Return whether each point raises an alarm, given the outputs of consecutive points."""


class _Data(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


class Refinement(_Data):
    """An alarm takes `needed` positive decisions among the last `span` (§3.5.1, equation 3.4)."""

    span: int = Field(default=1, ge=1, le=MAX_SPAN)
    needed: int = Field(default=1, ge=1, le=MAX_SPAN)

    def apply(self, decisions: Mask) -> Mask:
        return np.asarray(np.convolve(decisions, np.ones(self.span))[: len(decisions)] >= self.needed)


class Vote(_Data):
    """A weighted vote of the statistics that crossed their thresholds in the last `span` points."""

    thresholds: dict[str, _Weight]
    weights: dict[str, _Weight] = Field(min_length=1)
    quorum: _Weight
    span: int = Field(default=1, ge=1, le=MAX_SPAN)
    refinement: Refinement = Refinement()

    @model_validator(mode="after")
    def _check_names(self) -> Self:
        if set(self.thresholds) != set(STATISTICS) or not set(self.weights) <= set(STATISTICS):
            raise ValueError("it was made for other detectors")
        return self

    def outputs(self, windows: Windows) -> Floats:
        return np.array([strength(STATISTICS[name](windows)) > self.thresholds[name] for name in self.weights]).T

    def alarms(self, outputs: Floats) -> Mask:
        recent = outputs.astype(bool)
        for lag in range(1, self.span):
            recent[lag:] |= outputs[:-lag]
        return self.refinement.apply(recent @ np.array(list(self.weights.values()), np.float32) > self.quorum)


class Learner(_Data):
    """A classifier that raises an alarm where its probability of a change is above `threshold`."""

    threshold: float = 0.5
    refinement: Refinement = Refinement()

    def probability(self, inputs: Floats) -> Floats:
        raise NotImplementedError

    def outputs(self, windows: Windows) -> Floats:
        return self.probability(features(windows))[:, None]

    def alarms(self, outputs: Floats) -> Mask:
        return self.refinement.apply(outputs[:, 0] > self.threshold)


class Forest(Learner):
    """A random forest, with the nodes of all trees in one list.

    A leaf points to itself, and its `value` is its answer.
    """

    roots: list[int] = Field(min_length=1, max_length=_MOST_TREES)
    feature: list[int]
    value: list[_Weight]  # to the left, up to this
    left: list[int]
    right: list[int]

    @model_validator(mode="after")
    def _check_nodes(self) -> Self:
        count = len(self.value)
        is_whole = len(self.feature) == len(self.left) == len(self.right) == count
        forwards = all(
            node == left == right or node < min(left, right) <= max(left, right) < count
            for node, (left, right) in enumerate(zip(self.left, self.right, strict=False))
        )
        known = all(0 <= column < feature_count() for column in self.feature) and all(
            0 <= root < count for root in self.roots
        )
        if not (is_whole and forwards and known):
            raise ValueError("its nodes do not form trees over the detectors' statistics")
        return self

    @cached_property
    def _nodes(self) -> list[Floats]:
        return [np.array(column) for column in (self.feature, self.value, self.left, self.right)]

    def probability(self, inputs: Floats) -> Floats:
        feature, value, left, right = self._nodes
        nodes = np.tile(self.roots, (len(inputs), 1))
        while (left[nodes] != nodes).any():
            is_low = np.take_along_axis(inputs, feature[nodes], axis=1) <= value[nodes]
            nodes = np.where(is_low, left[nodes], right[nodes])
        return np.asarray(value[nodes].mean(axis=1))


class Network(Learner):
    """Dense layers with ReLU between them. The last row of each matrix is its bias."""

    layers: list[list[list[_Weight]]] = Field(min_length=1, max_length=_MOST_LAYERS)

    @model_validator(mode="after")
    def _check_shapes(self) -> Self:
        widths = [len(layer) - 1 for layer in self.layers] + [1]
        fits = all(len(row) == width for layer, width in zip(self.layers, widths[1:], strict=True) for row in layer)
        if not fits or widths[0] != feature_count() or min(widths) < 1:
            raise ValueError("its layers do not lead from the detectors' statistics to one answer")
        return self

    @cached_property
    def _matrices(self) -> list[Floats]:
        return [np.array(layer) for layer in self.layers]

    def probability(self, inputs: Floats) -> Floats:
        for matrix in self._matrices:
            sums = inputs @ matrix[:-1] + matrix[-1]
            inputs = np.maximum(sums, 0)
        return np.asarray((1 + np.tanh(sums[:, 0] / 2)) / 2)


class Model(_Data):
    """What `perfsift train` writes."""

    format: Literal[1] = 1
    network: Network
    forest: Forest
    vote: Vote

    def method(self, name: str) -> Fusion:
        """Return the fusion of that name. A single statistic is a vote with one member."""
        fusions: dict[str, Fusion] = {"network": self.network, "forest": self.forest, "vote": self.vote}
        return fusions.get(name) or Vote(thresholds=self.vote.thresholds, weights={name: 1}, quorum=0.5)
