"""Time and memory as the number of events grows. Each case has a fresh process, so its peak is its own."""

import resource
import sys
import time
from typing import Any

from loky import ProcessPoolExecutor

from experiments.benchmarks.workloads import constant_density, ours, seconds

_CASES = (("cpu", 10_000), ("cpu", 100_000), ("cpu", 1_000_000), ("torch", 50_000))


def peak_bytes(usage: resource.struct_rusage) -> int:
    return usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def measure() -> dict[str, Any]:
    cases = []
    for backend, count in _CASES:
        with ProcessPoolExecutor(1) as pool:
            cases.append(pool.submit(_case, backend, count).result())
    return {"cases": cases}


def _case(backend: str, count: int) -> dict[str, Any]:
    ours(constant_density(1000), backend=backend)()
    work = constant_density(count)
    gradient = ours(work, backend=backend)
    start = time.perf_counter()
    gradient()
    first = later = time.perf_counter() - start
    memory = peak_bytes(resource.getrusage(resource.RUSAGE_SELF))
    if backend == "cpu":
        first, later = seconds(lambda: ours(work, backend=backend)()), seconds(gradient)
    return {"backend": backend, "events": count, "first": first, "later": later, "bytes": memory}


def rows(results: dict[str, Any]) -> list[list[str]]:
    return [
        [
            "Constant density",
            "First gradient, with tiling, s",
            "Later ones, s",
            "Peak memory of the process, GB",
        ],
        *(
            [
                f"{c['backend']}, N = {c['events']:,}",
                f"{c['first']:.3g}",
                f"{c['later']:.3g}",
                f"{c['bytes'] / 1e9:.2f}",
            ]
            for c in results["cases"]
        ),
    ]
