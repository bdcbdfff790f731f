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
    family = [process, *process.children(recursive=True)]  # a cluster's workers count too

    def resident() -> int:
        return sum(member.memory_info().rss for member in family)

    before = peak = resident()

    def watch() -> None:
        nonlocal peak
        while not done.wait(0.02):
            peak = max(peak, resident())

    watcher = threading.Thread(target=watch)
    watcher.start()
    start = time.perf_counter()
    try:
        result = job()
        seconds = time.perf_counter() - start
        peak = max(peak, resident())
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
        wanted = f"{goal:g}× faster" if goal >= 1 else f"{1 / goal:g}× the time"
        ratio = f"{other / own:,.1f}× faster" if other >= own else f"{own / other:.2f}× the time"
        row(
            title,
            own_text,
            name,
            text,
            ratio,
            "" if position else _verdict(wanted, other / own >= goal),
        )


def within_memory(title: str, job: Job, *, megabytes: float) -> None:
    """Run it once. Call this early in a benchmark, before freed memory can be reused."""
    run = measure(job)
    row(title, _cost([run])[1], "", "", "", _verdict(f"{megabytes:g} MB", run[1] < megabytes))


def _verdict(goal: str, met: bool) -> str:
    return goal if met else f"{goal}: **missed**"


def growth(title: str, large: Job, small: Job) -> None:
    """Ten times the input may take twelve times as long."""
    rivals = {"a tenth of it": small}
    compare(title, large, rivals, goal=1 / 12, agree=lambda ours, theirs: None, turns=7)
