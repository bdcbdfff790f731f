"""Processes that take one job at a time, so that the death of one costs no other job."""

from __future__ import annotations

import multiprocessing
import os
import signal
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from multiprocessing.connection import Connection, wait
from typing import TypeVar

from xdims.cli.signals import exiting_when_terminated
from xdims.cli.starting import end_quickly
from xdims.errors import XdimsError
from xdims.sessions.running import Job, Outcome

Item = TypeVar("Item")

#: Seconds that a worker has to remove its unfinished output.
_GRACE = 3


def _end_with_parent() -> None:
    if (parent := multiprocessing.parent_process()) is None:
        return
    parent.join()
    os.kill(os.getpid(), signal.SIGTERM)
    time.sleep(_GRACE)
    os._exit(1)


def _serve(pipe: Connection) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the parent to act on
    end_quickly()
    threading.Thread(target=_end_with_parent, daemon=True).start()
    with exiting_when_terminated(), suppress(EOFError, ConnectionError):
        while True:
            job = pipe.recv()
            outcome = job()
            # As text, since not every library's error survives pickling.
            error = None if outcome.error is None else XdimsError(str(outcome.error))
            pipe.send(Outcome(outcome.value, error, outcome.warnings))


class _Worker:
    def __init__(self) -> None:
        context = multiprocessing.get_context("spawn")
        self.pipe, theirs = context.Pipe()
        self.process = context.Process(target=_serve, args=(theirs,))
        self.process.start()
        theirs.close()

    def end(self) -> None:
        self.pipe.close()
        self.process.join(_GRACE)
        self.process.kill()
        self.process.join()


def _outcome_of_death(code: int | None) -> Outcome:
    how = signal.strsignal(-code) if code and code < 0 else f"exit code {code}"
    message = (
        f"its worker died twice, the second time working alone ({how}). Memory ran out, or a "
        "library crashed on it. Convert a part of it (--group), or use a machine with more memory."
    )
    return Outcome(None, XdimsError(message), [])


def outcomes(
    function: Callable[[Item], object], items: Sequence[Item], count: int
) -> Iterator[tuple[int, Outcome]]:
    """Each item's position and outcome, as ``count`` processes finish them.

    An item whose worker died is tried again at the end, when it has the memory to itself.
    """
    jobs = {position: Job(function, item, os.getpid()) for position, item in enumerate(items)}
    died: dict[int, int | None] = {}
    yield from _run(jobs, count, died)
    again, died = {position: jobs[position] for position in died}, {}
    yield from _run(again, 1, died)
    yield from ((position, _outcome_of_death(code)) for position, code in died.items())


def _run(
    jobs: dict[int, Job], count: int, died: dict[int, int | None]
) -> Iterator[tuple[int, Outcome]]:
    """``died`` receives the exit code for each job that has no outcome."""
    waiting = deque(jobs)
    idle: list[_Worker] = []
    busy: dict[Connection, tuple[_Worker, int]] = {}
    try:
        while waiting or busy:
            while waiting and len(busy) < count:
                worker = idle.pop() if idle else _Worker()
                position = waiting.popleft()
                busy[worker.pipe] = worker, position
                with suppress(ConnectionError):  # its death shows when it is read from
                    worker.pipe.send(jobs[position])
            ready = wait(list(busy))
            for pipe in [pipe for pipe in busy if pipe in ready]:
                worker, position = busy.pop(pipe)
                try:
                    outcome = worker.pipe.recv()
                except (EOFError, OSError):
                    worker.end()
                    died[position] = worker.process.exitcode
                else:
                    idle.append(worker)
                    yield position, outcome
    finally:
        left = [*idle, *(worker for worker, _ in busy.values())]
        for worker in left:
            worker.process.terminate()
        for worker in left:
            worker.end()
