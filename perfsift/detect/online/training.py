"""Fits the three fusions of the statistics. Only this module needs scikit-learn and pymoo."""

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
from perfsift.detect.online.episodes import Backtest, Examples, Labelled
from perfsift.detect.online.features import STATISTICS, features, strength
from perfsift.detect.online.fusion import MAX_SPAN, Forest, Learner, Model, Network, Refinement, Vote
from perfsift.detect.online.scoring import LENIENCY, AlarmCounts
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
    """Return a model with weights fitted on `learning` and thresholds on `tuning`.

    `begin` is called with each stage.
    """
    rng = np.random.default_rng(seed)
    begin("Running the detectors")
    examples, episodes = _sample(Examples.of(learning, rng), rng), Examples.of(tuning, rng)
    inputs, backtest = examples.measure(features), Backtest(episodes)
    begin("Training the network")
    network = fit_network(inputs, examples.changed, rng)
    begin("Growing the forest")
    forest = fit_forest(inputs, examples.changed, seed)
    begin("Choosing thresholds")

    def outputs(windows: Windows) -> Floats:
        seen = features(windows)
        strengths = [strength(detector(windows)) for detector in STATISTICS.values()]
        return np.array([network.probability(seen), forest.probability(seen), *strengths]).T

    columns = backtest.spaced(episodes.measure(outputs))
    network, forest = tune(network, columns[:, :1], backtest), tune(forest, columns[:, 1:2], backtest)
    begin("Evolving the vote")
    return Model(network=network, forest=forest, vote=_evolve_vote(columns[:, 2:], backtest, seed))


def _sample(examples: Examples, rng: np.random.Generator) -> Examples:
    """Return a random subset with a fixed share of changes.

    Neighbouring windows are nearly alike, so few are needed.
    """
    wanted = max(_EXAMPLES_PER_CHANGE * int((examples.ages == 0).sum()), _LEAST_EXAMPLES)
    # A young change has more chances to come, so it counts for less: a few outliers then raise no alarm.
    is_due = (examples.ages >= 2) & (examples.ages <= LENIENCY)
    is_due &= rng.random(len(is_due)) < (examples.ages / LENIENCY) ** 3 + 0.015
    kinds = (is_due, _CHANGED_SHARE), (~examples.changed, 1 - _CHANGED_SHARE)
    rows = [rng.permutation(np.flatnonzero(kind))[: int(share * wanted)] for kind, share in kinds]
    return examples.only(np.sort(np.concatenate(rows)))


def fit_network(inputs: Floats, changed: Mask, rng: np.random.Generator) -> Network:
    """Return a multilayer perceptron, with the standardisation of its inputs folded into the first layer."""
    mean, spread = inputs.mean(axis=0, dtype=float), inputs.std(axis=0, dtype=float) + 0.01
    standard = (inputs - mean.astype(np.float32)) / spread.astype(np.float32)
    learner = MLPClassifier(_HIDDEN, alpha=0.03, batch_size=min(_BATCH, len(inputs)), warm_start=True)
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


def fit_forest(inputs: Floats, changed: Mask, seed: int) -> Forest:
    """Return a random forest, as plain lists."""
    drawn = min(_EXAMPLES_PER_TREE, len(inputs))
    learner = RandomForestClassifier(
        _TREES, criterion="entropy", max_leaf_nodes=_LEAVES, min_samples_leaf=10, max_samples=drawn, random_state=seed
    )
    nodes: dict[str, list[Any]] = {"roots": [], "feature": [], "value": [], "left": [], "right": []}
    for tree in (estimator.tree_ for estimator in learner.fit(inputs, changed).estimators_):
        root, is_leaf = len(nodes["value"]), tree.children_left < 0
        nodes["roots"].append(root)
        nodes["feature"] += np.maximum(tree.feature, 0).tolist()
        nodes["value"] += np.where(is_leaf, tree.value[:, 0, 1], tree.threshold).round(3).tolist()
        for side, children in (("left", tree.children_left), ("right", tree.children_right)):
            nodes[side] += (root + np.where(is_leaf, np.arange(tree.node_count), children)).tolist()
    return Forest.model_validate(nodes)


def _objective(counts: AlarmCounts) -> float:
    """Return what tuning maximises: F1, less a small cost for delay."""
    return counts.f1 - _COST_OF_DELAY * (counts.delay or 0)


def tune(learner: L, outputs: Floats, backtest: Backtest) -> L:
    """Return the learner with the threshold and the refinement that score best, smoothed over nearby thresholds."""
    thresholds = (1 / (1 + np.exp(-np.arange(-1, 6, 0.2)))).round(4).tolist()
    choices = [
        [learner.model_copy(update={"threshold": threshold, "refinement": refinement}) for threshold in thresholds]
        for refinement in _REFINEMENTS
    ]
    objectives = np.array([[_objective(backtest.score(choice.alarms(outputs))) for choice in row] for row in choices])
    row, column = divmod(int(uniform_filter1d(objectives, 5).argmax()), len(thresholds))  # a lone peak is luck
    return choices[row][column]


def _threshold(strengths: Floats, backtest: Backtest) -> float:
    """Return the quantile of one statistic that scores best as its threshold."""
    choices = np.quantile(strengths, np.linspace(0.7, 0.99, 60)).round(4).tolist()
    return float(max(choices, key=lambda choice: _objective(backtest.score(strengths > choice))))


def _evolve_vote(strengths: Floats, backtest: Backtest, seed: int) -> Vote:
    """Return the best weighted vote on the Pareto front of misses and false alarms, found by NSGA-II (§3.5.1)."""
    thresholds = {name: _threshold(column, backtest) for name, column in zip(STATISTICS, strengths.T, strict=True)}
    signals = strengths > np.array(list(thresholds.values()))

    def vote(genes: Floats) -> Vote:
        *weights, quorum, first, second, share = genes.round(3).tolist()
        span, refining = (1 + round(gene * (MAX_SPAN - 1)) for gene in (first, second))
        return Vote(
            thresholds=thresholds,
            weights=dict(zip(STATISTICS, weights, strict=True)),
            quorum=round(quorum * sum(weights), 3),
            span=span,
            refinement=Refinement(span=refining, needed=1 + round(share * (refining - 1))),
        )

    class Errors(ElementwiseProblem):  # type: ignore[misc]
        def _evaluate(self, genes: Floats, out: dict[str, Any], *_: object, **__: object) -> None:
            counts = backtest.score(vote(genes).alarms(signals))
            out["F"] = [counts.misses, counts.false_alarms]

    problem = Errors(n_var=len(STATISTICS) + 4, n_obj=2, xl=0, xu=1)
    front = minimize(problem, NSGA2(pop_size=_POPULATION), ("n_gen", _GENERATIONS), seed=seed).X
    return max(map(vote, np.atleast_2d(front)), key=lambda choice: _objective(backtest.score(choice.alarms(signals))))
