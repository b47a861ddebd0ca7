"""The tuned constants of CPU scans and of `diff`, in one record, each with its source.

`benchmarks/sweep.py` varies them one by one. Code reads `TUNING` as it runs, and keeps no copy of a value. Limits that
only bound time or memory stay beside their code, as do the figures of `fbdetect`, which are the paper's.
"""

from dataclasses import dataclass
from typing import Annotated

STATISTICS = "a customary level of significance, or one that follows from it"
SIMULATED = "set by hand, on simulated fleets"
RECORDED = "set by hand, on recordings of real programs"


@dataclass(frozen=True)
class Series:
    """Screening and examining one series."""

    # The z-score that a rise needs at first; lenient, since an edit lowers the final bar.
    least_score: Annotated[float, SIMULATED] = 3.3
    # Of the threshold: a transient or a slow roll-out makes the first estimate too small.
    slack: Annotated[float, SIMULATED] = 0.6
    # Noise never takes a series this many standard errors.
    safe_score: Annotated[float, STATISTICS] = 6.0
    # The z-score of a subroutine that cost may have left.
    fallen_score: Annotated[float, SIMULATED] = -3.0
    # What a rise must score among thousands of series, with no commit to account for it.
    needed_score: Annotated[float, STATISTICS] = 5.0
    # Of the extended window: the newest samples are always still on their way.
    enough_extended: Annotated[float, SIMULATED] = 0.9
    # The degrees of freedom in a block of history, as slow noise has heavy tails.
    block_worth: Annotated[float, SIMULATED] = 0.6
    # The most degrees of freedom that the history gives.
    most_freedom: Annotated[int, SIMULATED] = 20
    # In chi-squared units, for each new level.
    cut_penalty: Annotated[float, SIMULATED] = 16.0
    # Of a change: real ones are not clean steps, however many samples show them.
    misfit: Annotated[float, SIMULATED] = 0.15
    # In chi-squared units: a slower rise has to earn its extra freedom.
    ramp_penalty: Annotated[float, SIMULATED] = 7.0
    # In lengths of the new level: more history adds drift, and little precision.
    baseline_lengths: Annotated[int, SIMULATED] = 8
    # A comparison takes no more bins than it needs for this z-score.
    clear_score: Annotated[int, SIMULATED] = 20
    # But at least so many.
    least_bins: Annotated[int, SIMULATED] = 12


@dataclass(frozen=True)
class Lasting:
    """Whether a rise lasts."""

    # The z-score that the later half must show by itself.
    late_score: Annotated[float, SIMULATED] = 2.5
    # In chi-squared units: twenty to one for the old level.
    gone_odds: Annotated[float, STATISTICS] = 6.0
    # The significance level of the test for a trend.
    fading_level: Annotated[float, SIMULATED] = 0.005
    # Of a rise: a downward trend of this size means that it is fading.
    faded: Annotated[float, SIMULATED] = 0.4
    # The z-score of a warm-up that is still falling.
    falling_score: Annotated[float, SIMULATED] = 2.0
    # Of the extended window: the code must have run so long since.
    enough_running: Annotated[float, SIMULATED] = 0.75


@dataclass(frozen=True)
class Entries:
    """Finding entry points."""

    # Of the samples: lighter calls are not tested, and follow their siblings.
    least_share: Annotated[float, SIMULATED] = 0.001
    # The z-score from which a call's share counts as varying.
    least_score: Annotated[float, SIMULATED] = 3.7
    # Of a dispatcher's samples must be in such calls.
    least_varying: Annotated[float, SIMULATED] = 0.3
    # Of all samples: a function with more is on the trunk of the tree.
    trunk: Annotated[float, SIMULATED] = 0.3
    # Of its caller's samples: the calls from the trunk that are tested together.
    heavy: Annotated[float, SIMULATED] = 0.03
    # Such calls, for that test.
    least_branches: Annotated[int, SIMULATED] = 3
    # The z-score that they need.
    trunk_score: Annotated[float, SIMULATED] = 2.7
    # Blocks that are summed into one for a second such test.
    slow_blocks: Annotated[int, SIMULATED] = 4
    # Under an entry point: with fewer, traffic cannot be told from cost.
    least_functions: Annotated[int, SIMULATED] = 3
    # Of a group's samples: a lighter function does not count towards that.
    negligible: Annotated[float, SIMULATED] = 0.005
    # Of a function's samples: a lighter caller does not make it shared code.
    minor_caller: Annotated[float, SIMULATED] = 0.05


@dataclass(frozen=True)
class Traffic:
    """Estimating traffic, and telling it from cost."""

    # Samples a block: in the first round, a heavier function counts for no more.
    saturation: Annotated[int, SIMULATED] = 20
    # In chi-squared units: about the largest step that noise makes.
    step_scale: Annotated[float, STATISTICS] = 12.0
    # Functions: with fewer in a group, an outlier cannot be told from the rest.
    least_majority: Annotated[int, SIMULATED] = 4
    # Of a group's samples: with less outside its subgroups, it takes their traffic.
    least_direct: Annotated[float, SIMULATED] = 0.25
    # Of a group's traffic estimate must be left when stacks are taken out of it.
    least_left: Annotated[float, SIMULATED] = 0.05
    # Of a function's samples: a rise in so many is one of the whole function.
    most: Annotated[float, SIMULATED] = 0.8
    # Of all samples: callers with so many may be a dispatcher that has not shown itself.
    trunk: Annotated[float, SIMULATED] = 0.5
    # Of an entry point's samples: edits to so many can bias its traffic estimate.
    much_edited: Annotated[float, SIMULATED] = 0.25


@dataclass(frozen=True)
class Blame:
    """Attributing a rise to a place in the call tree."""

    # Log odds, by kind of hypothesis; they settle only what the samples leave open.
    prior: Annotated[tuple[float, ...], SIMULATED] = (-0.5, 0.0, -1.5, -2.5, -2.0)
    # Added to them for a function that was edited just then.
    if_edited: Annotated[tuple[float, ...], SIMULATED] = (4.0, 4.0, 4.0, 2.4, 1.9)
    # Or for a call that the edit added.
    if_call_added: Annotated[float, SIMULATED] = 5.5
    # Or for library code.
    if_not_ours: Annotated[float, SIMULATED] = -1.0
    # A z-score: a few bins are noisy, so they only overrule a clear disagreement.
    near_slack: Annotated[float, SIMULATED] = 1.5
    # Of an entry point's samples: a larger set cannot be told from its traffic.
    whole: Annotated[float, SIMULATED] = 0.9
    # Of a change: where one function has this much, the hypothesis may narrow to it.
    most: Annotated[float, SIMULATED] = 0.8
    # In chi-squared units: the penalty on the more complex of two explanations.
    extra_freedom: Annotated[int, SIMULATED] = 12
    # A squared z-score, beyond which differences in fit come from the model's faults.
    clear_fit: Annotated[int, SIMULATED] = 100
    # Of a rise: a hypothesis with less does not overlap it.
    least_part: Annotated[float, SIMULATED] = 0.05
    # The squared z-score that a hypothesis needs.
    least_fit: Annotated[int, SIMULATED] = 6
    # The part of some samples that counts as all of them.
    nearly_all: Annotated[float, SIMULATED] = 0.9
    # Of a function's samples: a caller or callee with so many is pooled apart.
    close: Annotated[float, SIMULATED] = 0.3


@dataclass(frozen=True)
class Moves:
    """Netting the cost that only moved."""

    # The z-score that a partner's change needs.
    least_score: Annotated[float, SIMULATED] = 3.5
    # Of the gain: smaller changes do not alter the verdict.
    least_part: Annotated[float, SIMULATED] = 0.05
    # Times the gain: a larger saving is an optimisation of its own.
    unrelated_loss: Annotated[float, SIMULATED] = 2.5
    # Code with under this part of its other level counts as new, or as gone.
    negligible: Annotated[float, SIMULATED] = 0.25
    # Characters: a shorter match, such as `return total`, is in every function.
    least_code: Annotated[int, SIMULATED] = 25
    # The relative likelihood from which a bin may be the start of the rise.
    plausible: Annotated[float, SIMULATED] = 0.01
    # Of the best step's fit: a roll-out is no clean step.
    same_time: Annotated[float, SIMULATED] = 0.9


@dataclass(frozen=True)
class Releases:
    """Comparing code across a release."""

    # Samples that code must be expected to have, for having none to mean absence.
    least_missed: Annotated[int, STATISTICS] = 8
    # In extended windows: how long an old and a new function may run side by side.
    roll_out: Annotated[int, RECORDED] = 4
    # The Jaccard index of two functions' lines.
    same_code: Annotated[float, RECORDED] = 0.6
    # By which a call must rise or fall to be the new or the old path of some work.
    path_factor: Annotated[float, RECORDED] = 1.5
    # And the z-score that it needs.
    path_score: Annotated[float, RECORDED] = 2.5
    # The smaller of the rise and the fall, over the larger.
    path_balance: Annotated[float, RECORDED] = 0.25
    # Of a frame's share of one path: with so much of the other, it is on both.
    on_both_paths: Annotated[float, RECORDED] = 0.2
    # Of a function's net rise: with more unreported, the net rise is reported.
    unreported: Annotated[float, RECORDED] = 0.33
    # Of the largest net rise: a lighter function with so much stands for it.
    nearly_as_much: Annotated[float, RECORDED] = 0.75
    # How well the time of its edit must fit the start, from 0 to 1.
    punctual: Annotated[float, RECORDED] = 0.3
    # How much garbage collection differs between runs: a relative standard deviation.
    collector_spread: Annotated[float, RECORDED] = 0.15


@dataclass(frozen=True)
class Discoveries:
    """Controlling false discoveries."""

    # The best of many starts is about as good as the best of so many independent ones.
    starts_tried: Annotated[int, SIMULATED] = 3
    # The part of the error budget that goes to edited functions.
    edited_weight: Annotated[float, SIMULATED] = 0.75
    # As if at least so many were edited, which caps the weight of each.
    least_edited: Annotated[int, SIMULATED] = 20


@dataclass(frozen=True)
class Recovery:
    """Following an open regression."""

    # Of its size: what may remain of a regression that has recovered.
    left: Annotated[float, SIMULATED] = 0.3
    # The z-score that a fall needs.
    least_score: Annotated[float, SIMULATED] = 4.0
    # Of its size: a smaller saving leaves its figures alone.
    least_saved: Annotated[float, SIMULATED] = 0.15
    # Of its size: a smaller step is not looked at.
    slight: Annotated[float, SIMULATED] = 0.05
    # Times as long as a fall has to last, so that no lull passes for a slow return.
    faded: Annotated[int, SIMULATED] = 4


@dataclass(frozen=True)
class Diff:
    """Comparing two profiles."""

    # Their rate among the differences.
    false_discoveries: Annotated[float, STATISTICS] = 0.02
    # The z-score that a net change needs: a single test, so no correction for many.
    net_score: Annotated[float, STATISTICS] = 3.0
    # From which a function departs from its caller's common factor.
    uneven_score: Annotated[float, SIMULATED] = 3.5
    # The part of some samples that counts as all of them.
    one_owner: Annotated[float, SIMULATED] = 0.9
    # Of a function that lost share.
    behind_score: Annotated[float, SIMULATED] = -2.0
    # The p-value for too many such functions.
    rare: Annotated[float, SIMULATED] = 1e-4
    # Samples in one full garbage collection.
    pause: Annotated[int, RECORDED] = 25
    # Of the samples: a function that owns more has nothing to be measured against.
    sole_owner: Annotated[float, SIMULATED] = 0.98
    # Of the largest: functions that lost less go unnamed.
    least_loss: Annotated[float, SIMULATED] = 0.25
    # Of a change: code with less on one side counts as absent there.
    negligible: Annotated[float, SIMULATED] = 0.05
    # Of a function's cost between two runs on one host: a relative standard deviation.
    least_spread: Annotated[float, RECORDED] = 0.05
    # The least on any number of hosts.
    fleet_spread: Annotated[float, SIMULATED] = 0.01
    # And the most that is estimated.
    most_spread: Annotated[float, RECORDED] = 0.2
    # Times Poisson's variance: a busy moment hits whatever runs then.
    least_dispersion: Annotated[float, RECORDED] = 1.25
    # Samples: a heavier function counts for no more in the baseline.
    full_weight: Annotated[int, SIMULATED] = 20
    # Within which a function counts as unchanged.
    agrees_score: Annotated[float, STATISTICS] = 3.0
    # Of a side's samples: a frame with more is on the trunk of the tree.
    trunk: Annotated[float, SIMULATED] = 0.8
    # From which an entry point's traffic differs.
    differs_score: Annotated[float, STATISTICS] = 2.0
    # Of the samples: shared code may follow the traffic of an entry point this large.
    major: Annotated[float, SIMULATED] = 0.1
    # Times the median shift in traffic: an edited entry point that moved more changed itself.
    unusual: Annotated[int, SIMULATED] = 6
    # Of a function's samples: a change in so many is one of the whole entry point.
    most: Annotated[float, SIMULATED] = 0.8


@dataclass(frozen=True)
class Tuning:
    series: Series = Series()
    lasting: Lasting = Lasting()
    entries: Entries = Entries()
    traffic: Traffic = Traffic()
    blame: Blame = Blame()
    moves: Moves = Moves()
    releases: Releases = Releases()
    discoveries: Discoveries = Discoveries()
    recovery: Recovery = Recovery()
    diff: Diff = Diff()


TUNING = Tuning()
