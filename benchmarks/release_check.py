"""How soon `check` calls a slower release, and how often it calls a harmless one slower. See docs/measurements.md.

The service is simulated, on eight busy cores at 99 Hz, and judged in this process after every minute.
"""

import argparse
from collections import Counter

import numpy as np
from simulated_releases import Plan, SimulatedRelease

HARMLESS = [
    Plan(),
    Plan(traffic=1.5),
    Plan(mix=2.5),
    Plan(share=0.1),
    Plan(warm_up=1.0),
    Plan(neighbour=1.3),
    Plan(burst=0.3),
    Plan(share=0.1, warm_up=1.0, neighbour=1.3),
    Plan(is_counted=False),
    Plan(is_counted=False, mix=2.5),
]


def first_alarm(release, minutes):
    """The first minute at which it is slower, with that judgement, and whether it was called fine before."""
    was_fine = False
    for minute in range(2, minutes + 1):
        if (judgement := release.judge(minute)).verdict == "slower":
            return minute, judgement, was_fine
        was_fine |= judgement.verdict == "fine"
    return np.inf, None, was_fine


def delays(seeds):
    for rise, target in ((0.02, 5), (0.05, 2)):
        for name, plan in (("whole fleet", Plan(rise=rise)), ("10% canary", Plan(rise=rise, share=0.1))):
            minutes, named, passed = [], 0, 0
            for seed in seeds:
                release = SimulatedRelease.of(plan, seed, 15)
                minute, judgement, was_fine = first_alarm(release, 15)
                passed += was_fine
                minutes.append(minute)
                found = (
                    [difference for difference in judgement.differences if difference.kind == "slower"]
                    if judgement
                    else []
                )
                named += [difference.subroutine for difference in found] == [release.slowed]
            within = sum(minute <= target for minute in minutes)
            print(
                f"{rise:.0%}, {name}: median {np.median(minutes):g} min; {within} of {len(seeds)} within {target} min; "
                f"{named} name the function alone; {passed} were called fine first"
            )


def false_alarms(seeds):
    called, never, minutes_to_fine = Counter(), Counter(), []
    for seed in seeds:
        plan = HARMLESS[seed % len(HARMLESS)]
        release = SimulatedRelease.of(plan, seed, 60)
        verdicts = [release.judge(minute).verdict for minute in range(2, 61)]
        if "slower" in verdicts:
            called[plan] += 1
        if "fine" not in verdicts:
            never[plan] += 1
        minutes_to_fine.append(2 + verdicts.index("fine") if "fine" in verdicts else np.inf)
    print(f"{called.total()} of {len(seeds)} harmless releases were called slower in an hour", *called.items())
    print(f"first called fine after a median of {np.median(minutes_to_fine):g} min; {never.total()} never were")
    for plan, count in never.items():
        print(count, plan)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parts = {"delays": delays, "false-alarms": false_alarms}
    parser.add_argument("what", choices=parts)
    parser.add_argument("--releases", type=int, default=200)
    parser.add_argument("--first-seed", type=int, default=5000)
    options = parser.parse_args()
    chosen = range(options.first_seed, options.first_seed + options.releases)
    parts[options.what](chosen)
