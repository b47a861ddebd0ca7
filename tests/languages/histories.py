"""One shop in three languages, with a git history, and real profiles of each of its releases."""

import os
import shutil
import subprocess
from dataclasses import dataclass
from pathlib import Path

from perfsift.core.units import DAY

START, BIN = 20_500 * DAY, 600
SLOW = "Accept codes in any form"
# The commits of each release, and for how many bins it runs.
RELEASES = [
    (["Open the shop"], 16),
    (["Explain the search"], 8),
    (["Rename the filter of the search"], 8),
    (["Reword the total"], 8),
    (["Widen the receipt", SLOW, "Add a README"], 8),
    (["Raise the lowest price"], 8),
]


@dataclass(frozen=True)
class Shop:
    folder: str
    main: str
    catalog: str
    cart: str
    widening: tuple[str, str]
    slowing: list[tuple[str, str]]
    guilty: tuple[str, str]  # the function and its file

    def edits(self, title):
        return {
            "Open the shop": [],
            "Explain the search": [(self.catalog, "\n\n", "\n\n// Results are sorted by price.\n")],
            "Rename the filter of the search": [(self.catalog, "matching", "withWord")] * 2,
            "Reword the total": [(self.main, "total: ", "to pay: ")],
            "Widen the receipt": [(self.cart, *self.widening)],
            SLOW: [(self.cart, *change) for change in self.slowing],
            "Add a README": [("README.md", "", "A shop.\n")],
            "Raise the lowest price": [(self.catalog, "100 + ", "110 + ")],
        }[title]


GO = Shop(
    "go",
    "main.go",
    "catalog/catalog.go",
    "pricing/cart.go",
    ("%-20s", "%-21s"),
    [('strings.TrimPrefix(code, "SALE-")', 'strings.NewReplacer("SALE", "", "-", "").Replace(code)')],
    ("example.com/shop/pricing.(*Cart).discount", "pricing/cart.go"),
)
JAVA = Shop(
    "java",
    *(f"com/example/shop/{name}.java" for name in ("Main", "Catalog", "Cart")),
    ("%-20s", "%-21s"),
    [("code.substring(5)", 'code.replaceAll("(?i)^sale[-_ ]?|[^0-9]", "")')],
    ("com/example/shop/Cart.discount", ""),
)
NODE = Shop(
    "node",
    "main.js",
    "lib/catalog.js",
    "lib/cart.js",
    ("padEnd(20)", "padEnd(21)"),
    [("code.slice(5)", '[...code.normalize("NFKC")].filter((letter) => "0123456789".includes(letter)).join("")')],
    ("discount", "lib/cart.js"),
)


def releases(shop, folder):
    """Commits the history into `folder/repo`. Yields each release's commit, its folder and the times of its bins."""
    repository, time = Path(shutil.copytree(Path(__file__).parent / shop.folder, folder / "repo")), START

    def git(*words):
        details = {f"GIT_{role}_{key}": value for role in ("AUTHOR", "COMMITTER") for key, value in signature.items()}
        return subprocess.check_output(["git", *words], cwd=repository, env=os.environ | details, text=True).strip()

    for number, (titles, bins) in enumerate(RELEASES, 1):
        signature = {"NAME": "Shop team", "EMAIL": "shop@example.com", "DATE": f"{time - BIN} +0000"}
        git("init", "--quiet")
        for title in titles:
            for name, old, new in shop.edits(title):
                text = (repository / name).read_text() if old else ""
                assert old in text
                (repository / name).write_text(text.replace(old, new, 1))
            git("add", ".")
            git("commit", "--quiet", "--message", title)
        release = shutil.copytree(repository, folder / f"releases/{number}", ignore=shutil.ignore_patterns(".git"))
        yield git("rev-parse", "HEAD"), release, range(time, time := time + bins * BIN, BIN)


def command_of(shop, release, tool):
    """Builds a release, and returns the command that runs it."""
    if shop is GO:
        subprocess.run(
            [tool("go"), "build", "-o", "shop"], cwd=release, check=True, env=os.environ | {"GOTOOLCHAIN": "local"}
        )
        return [release / "shop"]
    if shop is JAVA:
        subprocess.run([tool("javac"), "-J-XX:TieredStopAtLevel=1", *release.rglob("*.java")], check=True)
        flags = ["-XX:+UnlockDiagnosticVMOptions", "-XX:+DebugNonSafepoints", "-XX:+UseSerialGC", "-Xmx128m"]
        flags.append("-Xbatch")  # or what is compiled when depends on how busy the machine is
        return [tool("java"), *flags, "-cp", release, "com.example.shop.Main"]
    return [tool("node"), release / "main.js"]
