"""Fits the three fusions. Only this module needs scikit-learn and pymoo."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.core.problem import ElementwiseProblem
from pymoo.optimize import minimize
from scipy.ndimage import uniform_filter1d
from sklearn.ensemble import RandomForestClassifier
from sklearn.neural_network import MLPClassifier

from perfsift.core.model import Floats, Mask
from perfsift.detect.online.detectors import DETECTORS, evidence, strength
from perfsift.detect.online.examples import Labelled, Moments, Rehearsal
from perfsift.detect.online.fusion import LONGEST_SPAN, Forest, Learner, Model, Network, Refinement, Vote
from perfsift.detect.online.scoring import LENIENCY, Tally
from perfsift.detect.online.windows import Windows

L = TypeVar("L", bound=Learner)

STAGES = 5
_EXAMPLES_PER_CHANGE, _LEAST_EXAMPLES = 24, 20_000
_CHANGED_SHARE = 0.15
_HIDDEN = (48, 24)
_SCHEDULE = ((2e-3, 10), (5e-4, 4), (1e-4, 2))  # a learning rate, and the passes made at it
_BATCH = 512
_TREES, _LEAVES, _EXAMPLES_PER_TREE = 24, 128, 80_000
_POPULATION, _GENERATIONS = 40, 30
_REFINEMENTS = (Refinement(), Refinement(span=3, needed=2), Refinement(span=4, needed=3))
_COST_OF_DELAY = 0.003  # in F1 for each point: of two settings that are about as right, the quicker wins


def train(
    learning: Sequence[Labelled], tuning: Sequence[Labelled], seed: int, begin: Callable[[str], None] = lambda _: None
) -> Model:
    """Weights come from the `learning` streams, and thresholds from the `tuning` ones. `begin` hears of each stage."""
    rng = np.random.default_rng(seed)
    begin("Running the detectors")
    examples, episodes = _sample(Moments.of(learning, rng), rng), Moments.of(tuning, rng)
    features, rehearsal = examples.measure(evidence), Rehearsal(episodes)
    begin("Training the network")
    network = fit_network(features, examples.changed, rng)
    begin("Growing the forest")
    forest = fit_forest(features, examples.changed, seed)
    begin("Choosing thresholds")

    def opinions(windows: Windows) -> Floats:
        seen = evidence(windows)
        strengths = [strength(detector(windows)) for detector in DETECTORS.values()]
        return np.array([network.probability(seen), forest.probability(seen), *strengths]).T

    columns = rehearsal.spaced(episodes.measure(opinions))
    network, forest = tune(network, columns[:, :1], rehearsal), tune(forest, columns[:, 1:2], rehearsal)
    begin("Evolving the vote")
    return Model(network=network, forest=forest, vote=_evolve_vote(columns[:, 2:], rehearsal, seed))


def _sample(moments: Moments, rng: np.random.Generator) -> Moments:
    """Neighbouring windows say nearly the same, so a few from each of many changes teach the most."""
    wanted = max(_EXAMPLES_PER_CHANGE * int((moments.ages == 0).sum()), _LEAST_EXAMPLES)
    # A young change has more chances to come, so it counts for less: a few wild points then raise no alarm.
    is_due = (moments.ages >= 2) & (moments.ages <= LENIENCY)
    is_due &= rng.random(len(is_due)) < (moments.ages / LENIENCY) ** 3 + 0.015
    kinds = (is_due, _CHANGED_SHARE), (~moments.changed, 1 - _CHANGED_SHARE)
    rows = [rng.permutation(np.flatnonzero(kind))[: int(share * wanted)] for kind, share in kinds]
    return moments.only(np.sort(np.concatenate(rows)))


def fit_network(features: Floats, changed: Mask, rng: np.random.Generator) -> Network:
    mean, spread = features.mean(axis=0, dtype=float), features.std(axis=0, dtype=float) + 0.01
    standard = (features - mean.astype(np.float32)) / spread.astype(np.float32)
    learner = MLPClassifier(_HIDDEN, alpha=0.03, batch_size=min(_BATCH, len(features)), warm_start=True)
    learner.set_params(n_iter_no_change=sum(passes for _, passes in _SCHEDULE))
    for rate, passes in _SCHEDULE:
        learner.set_params(learning_rate_init=rate, max_iter=passes, random_state=int(rng.integers(2**31)))
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Stochastic Optimizer: Maximum iterations")
            learner.fit(standard, changed)
        if learner.n_iter_ < passes:  # scikit-learn takes Ctrl-C as a wish to stop early
            raise KeyboardInterrupt
    layers = [np.vstack(pair).astype(float) for pair in zip(learner.coefs_, learner.intercepts_, strict=True)]
    layers[0][:-1] /= spread[:, None]
    layers[0][-1] -= mean @ layers[0][:-1]
    return Network(layers=[layer.round(4).tolist() for layer in layers])


def fit_forest(features: Floats, changed: Mask, seed: int) -> Forest:
    drawn = min(_EXAMPLES_PER_TREE, len(features))
    learner = RandomForestClassifier(
        _TREES, criterion="entropy", max_leaf_nodes=_LEAVES, min_samples_leaf=10, max_samples=drawn, random_state=seed
    )
    nodes: dict[str, list[Any]] = {"roots": [], "feature": [], "value": [], "left": [], "right": []}
    for tree in (estimator.tree_ for estimator in learner.fit(features, changed).estimators_):
        root, is_leaf = len(nodes["value"]), tree.children_left < 0
        nodes["roots"].append(root)
        nodes["feature"] += np.maximum(tree.feature, 0).tolist()
        nodes["value"] += np.where(is_leaf, tree.value[:, 0, 1], tree.threshold).round(3).tolist()
        for side, children in (("left", tree.children_left), ("right", tree.children_right)):
            nodes[side] += (root + np.where(is_leaf, np.arange(tree.node_count), children)).tolist()
    return Forest.model_validate(nodes)


def _merit(tally: Tally) -> float:
    return tally.f1 - _COST_OF_DELAY * (tally.delay or 0)


def tune(learner: L, opinions: Floats, rehearsal: Rehearsal) -> L:
    thresholds = (1 / (1 + np.exp(-np.arange(-1, 6, 0.2)))).round(4).tolist()
    choices = [
        [learner.model_copy(update={"threshold": threshold, "refinement": refinement}) for threshold in thresholds]
        for refinement in _REFINEMENTS
    ]
    merits = np.array([[_merit(rehearsal.score(choice.alarms(opinions))) for choice in row] for row in choices])
    row, column = divmod(int(uniform_filter1d(merits, 5).argmax()), len(thresholds))  # a lone peak is luck
    return choices[row][column]


def _threshold(strengths: Floats, rehearsal: Rehearsal) -> float:
    choices = np.quantile(strengths, np.linspace(0.7, 0.99, 60)).round(4).tolist()
    return float(max(choices, key=lambda choice: _merit(rehearsal.score(strengths > choice))))


def _evolve_vote(strengths: Floats, rehearsal: Rehearsal, seed: int) -> Vote:
    """NSGA-II trades misses against false alarms, and the best of its front is kept (§3.5.1)."""
    thresholds = {name: _threshold(column, rehearsal) for name, column in zip(DETECTORS, strengths.T, strict=True)}
    signals = strengths > np.array(list(thresholds.values()))

    def vote(genes: Floats) -> Vote:
        *weights, quorum, first, second, share = genes.round(3).tolist()
        span, refining = (1 + round(gene * (LONGEST_SPAN - 1)) for gene in (first, second))
        return Vote(
            thresholds=thresholds,
            weights=dict(zip(DETECTORS, weights, strict=True)),
            quorum=round(quorum * sum(weights), 3),
            span=span,
            refinement=Refinement(span=refining, needed=1 + round(share * (refining - 1))),
        )

    class Errors(ElementwiseProblem):  # type: ignore[misc]
        def _evaluate(self, genes: Floats, out: dict[str, Any], *_: object, **__: object) -> None:
            tally = rehearsal.score(vote(genes).alarms(signals))
            out["F"] = [tally.misses, tally.false_alarms]

    problem = Errors(n_var=len(DETECTORS) + 4, n_obj=2, xl=0, xu=1)
    front = minimize(problem, NSGA2(pop_size=_POPULATION), ("n_gen", _GENERATIONS), seed=seed).X
    return max(map(vote, np.atleast_2d(front)), key=lambda choice: _merit(rehearsal.score(choice.alarms(signals))))
