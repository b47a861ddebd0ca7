"""What each tool's file says of the machine and the runtime.

Only what changes the speed is taken. Host names, kernels, clock rates, load and patch releases differ between equal
runners, and would leave each without a baseline.
"""

import re
from collections.abc import Mapping, Sequence
from typing import Any

from perfsift.tables.names import clean

_GO_PROCESSORS = re.compile(r"-(\d+)$")
_CACHE = re.compile(r"\s*L(\d) (?:Data|Instruction|Unified) (\d+) ?K")
_JVM = re.compile(r"# VM version: JDK ([^\s,]+)(?:, ([^,]+),)?")


def of_pytest(info: Mapping[str, Any]) -> dict[str, str]:
    cpu = info["cpu"] if isinstance(info.get("cpu"), dict) else {}
    return _stated(
        cpu=cpu.get("brand_raw") or cpu.get("brand"),
        cores=cpu.get("count"),
        arch=info.get("machine"),
        os=info.get("system"),
        interpreter=info.get("python_implementation"),
        python=_first(r"\d+\.\d+", info.get("python_version")),
        compiler=_first(r"\D*\d+", info.get("python_compiler")),
    )


def of_asv(params: Mapping[str, Any]) -> dict[str, str]:
    python = _first(r"\d+\.\d+", params.get("python"))
    return _stated(cpu=params.get("cpu"), cores=params.get("num_cpu"), arch=params.get("arch"), python=python)


def of_go(settings: Mapping[str, str], benchmarks: Sequence[str]) -> dict[str, str]:
    return _stated(
        cpu=settings.get("cpu"),
        GOMAXPROCS=go_processors(benchmarks),
        arch=settings.get("goarch"),
        os=settings.get("goos"),
        go=_first(r"\d+\.\d+", settings.get("goversion") or settings.get("go-version") or settings.get("go")),
    )


def go_processors(benchmarks: Sequence[str]) -> str | None:
    """Go ends each name with GOMAXPROCS unless that is 1. None where they differ, as with `-cpu 1,4`."""
    counts = {found[1] if (found := _GO_PROCESSORS.search(benchmark)) else "1" for benchmark in benchmarks}
    return counts.pop() if len(counts) == 1 else None


def of_google_benchmark(context: Mapping[str, Any]) -> dict[str, str]:
    """It names no processor, but the sizes of the caches tell most models apart."""
    caches = [f"L{cache.get('level')} {int(cache.get('size', 0)) // 1024} KiB" for cache in context.get("caches") or ()]
    return _stated(cores=context.get("num_cpus"), caches=", ".join(caches), build=context.get("library_build_type"))


def of_google_benchmark_text(preamble: Sequence[str]) -> dict[str, str]:
    text = "\n".join(preamble)
    cores = re.search(r"^Run on \((\d+) X ", text, re.MULTILINE)
    caches = [{"level": found[1], "size": int(found[2]) * 1024} for found in map(_CACHE.match, preamble) if found]
    build = "debug" if "Library was built as DEBUG" in text else cores and "release"
    return of_google_benchmark({"num_cpus": cores and cores[1], "caches": caches, "library_build_type": build})


def of_jmh(row: Mapping[str, Any]) -> dict[str, str]:
    return _stated(java=_first(r"\d+", str(row.get("jdkVersion")).removeprefix("1.")), vm=row.get("vmName"))


def of_jmh_text(preamble: Sequence[str]) -> dict[str, str]:
    found = next(filter(None, map(_JVM.match, preamble)), None)
    return of_jmh({"jdkVersion": found[1], "vmName": found[2]}) if found else {}


def _first(pattern: str, value: Any) -> str | None:
    return found[0] if (found := re.search(pattern, str(value or ""))) else None


def _stated(**facts: Any) -> dict[str, str]:
    said = {key: " ".join(clean(str(value)).split()) for key, value in facts.items() if value}
    return {key: value for key, value in said.items() if value.casefold() not in ("", "unknown")}
