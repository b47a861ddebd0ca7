"""SOMDedup (FBDetect §5.5.1): one linear pass that clusters the regressions of a scan on a self-organising map."""

from collections import defaultdict
from collections.abc import Sequence
from math import ceil, sqrt

import numpy as np
from minisom import MiniSom

from perfsift.core.findings import Candidate
from perfsift.core.model import Floats

_FREQUENCIES = 4
_MOST_GRAMS = 256
_LEAST_STEPS = 300


def grid_size(regressions: int) -> int:
    """Return the side of the map: the paper's fourth root of the number of regressions."""
    return ceil(sqrt(sqrt(regressions)))


def som_clusters(candidates: Sequence[Candidate]) -> list[list[Candidate]]:
    """Train a self-organising map on the candidates, and return them grouped by their best-matching node."""
    if len(candidates) < 2:
        return [[candidate] for candidate in candidates]
    features, side = _features(candidates), grid_size(len(candidates))
    som = MiniSom(side, side, features.shape[1], sigma=0.5, random_seed=0)
    som.random_weights_init(features)
    som.train(features, max(_LEAST_STEPS, 10 * len(candidates)), random_order=True)
    by_node = defaultdict(list)
    for candidate, row in zip(candidates, features, strict=True):
        by_node[som.winner(row)].append(candidate)
    return list(by_node.values())


def _features(candidates: Sequence[Candidate]) -> Floats:
    """Return a row for each candidate: its series' shape, its start, its causes and its name's TF-IDF n-grams."""
    from sklearn.feature_extraction.text import TfidfVectorizer  # slow to load, and a quiet scan does without
    from sklearn.preprocessing import MultiLabelBinarizer, StandardScaler

    shapes = StandardScaler().fit_transform([_shape(candidate) for candidate in candidates])
    starts = StandardScaler().fit_transform([[float(candidate.started)] for candidate in candidates])
    causes = MultiLabelBinarizer().fit_transform([[cause.id for cause in candidate.causes] for candidate in candidates])
    grams = TfidfVectorizer(analyzer="char", ngram_range=(2, 3), max_features=_MOST_GRAMS)
    names = grams.fit_transform([f"{candidate.subroutine} gcpu" for candidate in candidates]).toarray()
    return np.hstack([shapes / np.sqrt(shapes.shape[1]), starts, causes, names])


def _shape(candidate: Candidate) -> list[float]:
    """Return the lowest Fourier magnitudes and the log variance of a candidate's series, in units of its rise."""
    values = np.array(candidate.trace.values or [0.0]) / candidate.size
    spectrum = np.abs(np.fft.rfft(values - values.mean(), max(len(values), 2 * _FREQUENCIES))) / len(values)
    return [*spectrum[1 : _FREQUENCIES + 1], float(np.log1p(values.var()))]
