"""The dask cluster that ``--workers`` starts, or that ``--scheduler`` names."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from xdims.errors import UsageError, require

#: On Python 3.11, dask's profiler can hang a worker that starts a thread, as each save does.
NO_PROFILER = {"distributed.worker.profile.enabled": False}


@contextmanager
def cluster(workers: int | None, scheduler: str | None) -> Iterator[None]:
    if workers is not None and scheduler is not None:
        raise UsageError("Give --workers or --scheduler, not both.")
    with ExitStack() as stack:
        if workers is not None or scheduler is not None:
            import dask

            distributed = require("distributed", "cluster", "A cluster")
            stack.enter_context(dask.config.set(NO_PROFILER))
            address = scheduler or stack.enter_context(
                distributed.LocalCluster(
                    n_workers=workers,
                    threads_per_worker=1,
                    host="127.0.0.1",
                    dashboard_address=None,
                    # It serves HTTP even so, by default on a port that another cluster may have.
                    scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
                    silence_logs=50,
                )
            )
            stack.enter_context(distributed.Client(address))
        yield
