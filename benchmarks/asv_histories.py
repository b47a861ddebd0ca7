"""Writes the long histories of a published asv site as CSV files, for benchmarks/history.py.

python benchmarks/asv_histories.py GRAPHS_FOLDER OUTPUT_FOLDER

GRAPHS_FOLDER is the folder under the site's `graphs/` that holds one machine's JSON files. Only the third of
the benchmark classes on which `history` was not tuned is written.
"""

import json
import sys
import zlib
from pathlib import Path

LEAST_RUNS, MOST_RUNS = 380, 800


def main(graphs, output):
    Path(output).mkdir(parents=True, exist_ok=True)
    for file in sorted(Path(graphs).glob("*.time_*.json")):
        if zlib.crc32(file.name.split(".time_")[0].encode()) % 3:
            continue
        results = [result for _, result in json.loads(file.read_text())]
        values = [result[0] if isinstance(result, list) else result for result in results]  # of the first parameters
        if len(values := [value for value in values if value and value > 0]) >= LEAST_RUNS:
            rows = "".join(f"{run},{value}\n" for run, value in enumerate(values[:MOST_RUNS]))
            Path(output, f"{file.stem}.csv").write_text(f"run,value\n{rows}")


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]) if len(sys.argv) == 3 else __doc__)
