"""A report has the whole of what its cause added, from the samples and a real repository to what is printed."""

import json
import random

import pytest

from perfsift.core.model import Profile
from perfsift.store import Store

NAMES = ("digest", "parse", "render", "route", "save", "send")
MAIN, DIGEST = "main (app.py)", "digest (work.py)"
USUAL = {(MAIN, f"{name} (work.py)"): 1000 for name in NAMES}


def release(shop, before, after, edited=("digest",)):
    """Stores the mean samples of some stacks, before and after a commit to some functions. Returns the report."""

    def source(changed):
        return "".join(f"def {name}(rows):\n    return {'sorted' * (name in changed)}(rows)\n" for name in NAMES)

    revisions = [shop.commit(title, 0, **{"work.py": source(own)}) for title, own in (("Old", ()), ("New", edited))]
    chance, profiles = random.Random(1), []
    for bin in range(shop.END):
        means = USUAL | (after if bin >= shop.STEP else before)
        counts = {(shop.time(bin), stack): round(chance.gauss(mean, mean**0.5)) for stack, mean in means.items()}
        profiles.append(Profile.from_counts(counts, revision=revisions[bin >= shop.STEP]))
    Store(shop.folder / "store").write("shop", profiles, shop.WIDTH)
    return shop.scan()


def test_a_heavy_function_is_priced_by_what_it_adds_and_not_by_its_share(shop):
    settings = json.loads((path := shop.folder / "pipeline.yaml").read_text())
    settings["services"]["shop"]["cores"] = 100
    path.write_text(json.dumps(settings))
    found = release(shop, {(MAIN, DIGEST): 5000}, {(MAIN, DIGEST): 10_000})
    figures = [found[key] for key in ("before", "after", "added", "cores")]
    assert figures == pytest.approx([1 / 2, 2 / 3, 1 / 2, 50], rel=0.02)
    assert "50% more CPU for the same work" in shop.run("report")


def test_two_rises_within_one_function_are_added_up(shop):
    found = release(shop, {}, {(MAIN, DIGEST): 1150, (MAIN, DIGEST, "order (app.py)"): 600})
    assert (found["subroutine"], found["added"]) == ("digest", pytest.approx(750 / 6000, rel=0.05))


def test_new_library_code_is_found_though_most_functions_were_edited(shop):
    cast = {(*stack, "cast (typing.py)"): 40 for stack in list(USUAL)[:4]}
    found = release(shop, {}, cast, NAMES[:5])
    assert found["causes"][0]["title"] == "New"
    assert found["added"] == pytest.approx(160 / 6000, rel=0.1)


def test_a_rename_does_not_pay_for_the_rise_of_a_sibling(shop):
    before, after = {(MAIN, "old (app.py)"): 1000}, {(MAIN, "new (app.py)"): 1000, (MAIN, DIGEST): 2000}
    found = release(shop, before, after, edited=("send",))
    assert (found["subroutine"], found["added"]) == ("digest", pytest.approx(1 / 7, rel=0.05))
