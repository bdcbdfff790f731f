"""Time rivals in turns, after checking that they agree."""

import gc
import statistics
import threading
import time
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import psutil

Job = Callable[[], Any]


def measure(job: Job) -> tuple[float, float]:
    """Seconds, and the MB by which resident memory rose at its peak."""
    gc.collect()
    process, done = psutil.Process(), threading.Event()
    before = peak = process.memory_info().rss

    def watch() -> None:
        nonlocal peak
        while not done.wait(0.02):
            peak = max(peak, process.memory_info().rss)

    watcher = threading.Thread(target=watch)
    watcher.start()
    start = time.perf_counter()
    try:
        result = job()
        seconds = time.perf_counter() - start
        peak = max(peak, process.memory_info().rss)
        del result
    finally:
        done.set()
        watcher.join()
    return seconds, (peak - before) / 1e6


def close(ours: Any, theirs: Any) -> None:
    np.testing.assert_allclose(np.asarray(ours), np.asarray(theirs), rtol=1e-5)


def row(*cells: str) -> None:
    print("| " + " | ".join(cells) + " |", flush=True)


def _cost(runs: list[tuple[float, float]]) -> tuple[float, str]:
    seconds = statistics.median(run[0] for run in runs)
    shown = f"{seconds:.3g} s" if seconds >= 1 else f"{seconds * 1000:.3g} ms"
    return seconds, f"{shown}, {max(run[1] for run in runs):.0f} MB"


def compare(
    title: str,
    ours: Job,
    rivals: Mapping[str, Job],
    *,
    goal: float,
    agree: Callable[[Any, Any], None] = close,
    turns: int = 5,
) -> None:
    """Print a row for each rival. ``goal`` is the speed-up wanted over the first."""
    answer = ours()
    for rival in rivals.values():  # which also warms caches and compilers
        agree(answer, rival())
    del answer
    jobs = {"": ours, **rivals}
    runs: dict[str, list[tuple[float, float]]] = {name: [] for name in jobs}
    for _ in range(turns):
        for name, job in jobs.items():
            runs[name].append(measure(job))
    own, own_text = _cost(runs[""])
    for position, name in enumerate(rivals):
        other, text = _cost(runs[name])
        verdict = "" if position else _verdict(f"{goal:.3g}×", other / own >= goal)
        row(title, own_text, name, text, f"{other / own:.3g}×", verdict)


def within_memory(title: str, job: Job, *, megabytes: float) -> None:
    """Run it once. Call this early in a benchmark, before freed memory can be reused."""
    run = measure(job)
    row(title, _cost([run])[1], "", "", "", _verdict(f"{megabytes:g} MB", run[1] < megabytes))


def _verdict(goal: str, met: bool) -> str:
    return goal if met else f"{goal}: **missed**"
