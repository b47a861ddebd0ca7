"""What the store in `format-1-names/` holds. The release of format 1 wrote it, and it is never made again.

Its frames have another name on each host. At one time `digest` doubled, which a scan reported and someone triaged.
The first half of the samples is thinned.
"""

from pathlib import Path

from perfsift.cli import main
from perfsift.core.units import format_time
from perfsift.state import State
from perfsift.store import Store

T, BIN, BINS, STEP = 1_700_006_400, 600, 120, 96
SETTINGS = """
services:
  shop:
    bin: 10m
    roots: [/data/*]
    scans: [{name: steps, history: 12h, analysis: 6h, extended: 2h, every: 1h}]
"""
STACKS = {
    "main;run;app::serve;app::digest::h0123456789abcde1": 300,
    "main;run;app::serve;app::parse::h0123456789abcd{host}{build}": 1500,
    "main;run;App$$Lambda$3{build}/0x00007f000000{host}.run_[j];App.render_[j]": 1500,
    "main;run;store - /data/v{build}/lib/store.rb:4{host}": 1000,
}
UNTIMED = 'process 7:"python a.py";main (a.py:3) 5\nprocess 8:"python a.py";main (a.py:4) 6\n'


def table(start=0, end=BINS):
    rows = ["time,stack,count"]
    for number in range(start, end):
        for place, (stack, cost) in enumerate(STACKS.items()):
            for host in (0, 1):
                count = cost * (2 if number >= STEP and not place else 1) + (number * 37 + place * 11 + host * 5) % 41
                rows.append(f"{T + number * BIN + 5},{stack.format(build=int(number >= BINS), host=host)},{count}")
    return "\n".join(rows)


def make():
    """In the current folder."""
    Path("pipeline.yaml").write_text(f"{SETTINGS}retention: {{thin_after: 1d}}")
    Path("old.csv").write_text(table(0, BINS // 2))
    Path("all.csv").write_text(table())
    Path("untimed.folded").write_text(UNTIMED)
    main(["ingest", "--service", "shop", "old.csv"])
    main(["compact"])
    main(["ingest", "--service", "shop", "all.csv"])
    main(["ingest", "--service", "jobs", "untimed.folded"])
    main(["scan", "--service", "shop", "--as-of", format_time(T + BINS * BIN)])
    [found] = State(Store(Path("store"))).regressions.all()
    main(["triage", found.id, "--mark", "acknowledged", "--by", "ci"])


if __name__ == "__main__":
    make()
