"""Scores each streaming method on the Delft thesis's three kinds of stream, and times the default.

python benchmarks/online.py scores [CHANGES [METHOD...]]
python benchmarks/online.py speed
"""

import sys
import time

import numpy as np
from river.drift import KSWIN

from perfsift.detect.online.fusion import METHODS
from perfsift.detect.online.opening import open_monitors
from perfsift.detect.online.scoring import AlarmCounts, score_alarms

TARGET_POINTS_PER_SECOND = 5000
KINDS = {  # appendix B.4: the sizes of a shift, the factors of the spread, and those of the modes' distance
    "level": ([1, 2, 3, 4], [1], [0]),
    "spread": ([0, 0.5, 1, 2, 3], [0.25, 0.5, 1, 2, 4], [0]),
    "modes": ([0, 1, 2, 3, 4], [1], [0.5, 1, 1.5]),
}


def thesis_stream(kind, changes, seed):
    """The thesis lets spread and distance wander without limit; here they stay where a change can be seen."""
    rng, (sizes, stretches, widenings) = np.random.default_rng(seed), KINDS[kind]
    shifts, levels = np.unique([*sizes, *np.negative(sizes)]), [(0, 1, 6 * (kind == "modes"))]
    while len(levels) <= changes:
        mean, spread, gap = levels[-1]
        new = mean + rng.choice(shifts), spread * rng.choice(stretches), gap * rng.choice(widenings)
        if new != levels[-1] and 0.25 <= new[1] <= 4 and (kind != "modes" or 3 <= new[2] <= 14):
            levels.append(new)
    lengths = 100 + rng.poisson(85, len(levels))
    mean, spread, gap = np.repeat(levels, lengths, axis=0).T
    noise = rng.normal(size=len(mean)) * rng.choice([1, 20], len(mean), p=[0.95, 0.05])
    return mean + spread * noise + gap * rng.integers(0, 2, len(mean)), np.cumsum(lengths)[:-1]


def scores(changes="540", *methods):
    streams = [thesis_stream(kind, int(changes), seed) for seed, kind in enumerate(KINDS, 1000)]
    print("| Method |", " | ".join(KINDS), "| Delay | Run length |")
    for method in methods or METHODS:
        per_series = [
            score_alarms(truth, [alarm.detected for alarm in open_monitors(method)().update(values)], len(values))
            for values, truth in streams
        ]
        row_dot, each = sum(per_series, AlarmCounts()), " | ".join(f"{counts.f1:.2f}" for counts in per_series)
        print(f"| {method} | {each} | {row_dot.delay or 0:.0f} | {row_dot.run_length or 0:,.0f} |", flush=True)


def speed():
    values, _ = thesis_stream("spread", 100, 1)
    new_monitor, peer = open_monitors(), KSWIN(seed=1)

    def rate(update, pieces):
        start = time.process_time()
        for piece in pieces:
            update(piece)
        return np.size(pieces) / (time.process_time() - start)

    default_rate, single = rate(new_monitor().update, values[None]), rate(new_monitor().update, values[:1000, None])
    kswin_rate = rate(peer.update, values[:3000])
    print(
        f"the default: {default_rate:,.0f} points a second, "
        f"{default_rate / kswin_rate:.1f} times river's KSWIN alone ({kswin_rate:,.0f})"
    )
    print(f"given one point at a time: {single:,.0f} points a second")
    return int(default_rate < TARGET_POINTS_PER_SECOND)


if __name__ == "__main__":
    if len(sys.argv) < 2 or sys.argv[1] not in ("scores", "speed"):
        sys.exit(__doc__)
    sys.exit({"scores": scores, "speed": speed}[sys.argv[1]](*sys.argv[2:]))
