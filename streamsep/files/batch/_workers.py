"""Runs tasks on local processes or a Dask cluster. A task whose worker is lost gives its error."""

import asyncio
import contextlib
import importlib.util
import multiprocessing
import os
import signal
import threading
import time
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, ProcessPoolExecutor, wait
from typing import TypeVar

from ..._errors import StreamsepError

Task = TypeVar("Task")
Result = TypeVar("Result")
PATIENCE_SECONDS = 10


def _prepare_worker() -> None:
    """The parent handles Ctrl-C. If it is killed, its workers must not wait for it for ever."""

    def end_with_parent() -> None:
        parent = multiprocessing.parent_process()
        assert parent
        parent.join()
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=end_with_parent, daemon=True).start()


def locally(
    work: Callable[[Task], Result], tasks: Sequence[Task], jobs: int
) -> Generator[tuple[Task, Result | Exception], None, None]:
    """Each worker has a pool of its own, since a pool that loses one fails all its tasks."""
    if min(jobs, len(tasks)) == 1:
        yield from ((task, work(task)) for task in tasks)
        return
    context = multiprocessing.get_context("spawn")
    others, waiting = set(context.active_children()), list(tasks)[::-1]
    running: dict[Future[Result], tuple[Task, ProcessPoolExecutor]] = {}
    idle: list[ProcessPoolExecutor] = []
    with contextlib.ExitStack() as pools:
        try:
            while waiting or running:
                while waiting and len(running) < jobs:
                    pool = idle.pop() if idle else ProcessPoolExecutor(1, context, _prepare_worker)
                    pools.callback(pool.shutdown)
                    with contextlib.suppress(BrokenExecutor):  # killed between two tasks
                        future = pool.submit(work, waiting[-1])
                        running[future] = waiting.pop(), pool
                for future in wait(running, return_when=FIRST_COMPLETED).done:
                    task, pool = running.pop(future)
                    if future.exception():
                        yield task, StreamsepError("its worker was killed; check the free memory")
                    else:
                        idle.append(pool)
                        yield task, future.result()
        except BaseException:
            for worker in set(context.active_children()) - others:
                worker.terminate()
            raise


def on_cluster(
    work: Callable[[Task], Result], tasks: Sequence[Task], scheduler: str
) -> Generator[tuple[Task, Result | Exception], None, None]:
    try:
        import distributed
    except ImportError as error:
        raise StreamsepError("--scheduler needs Dask; install streamsep[cluster]") from error
    try:
        client = distributed.Client(scheduler, timeout=PATIENCE_SECONDS)
    except Exception as error:  # Dask has no one class for a wrong address or a wrong server
        raise StreamsepError(
            f"no Dask scheduler answers at {scheduler}; check that it runs, and give its address"
            " as tcp://HOST:PORT"
        ) from error
    with client:
        if not client.run_on_scheduler(lambda: bool(importlib.util.find_spec("streamsep"))):
            raise StreamsepError(
                f"the scheduler at {scheduler} lacks streamsep, which it needs to unpack the tasks;"
                " install it there and on the workers"
            )
        futures = {client.submit(work, task, pure=False): task for task in tasks}
        last_worker = time.monotonic()
        while futures:
            if client.nthreads():
                last_worker = time.monotonic()
            elif time.monotonic() > last_worker + PATIENCE_SECONDS:
                raise StreamsepError(
                    f"the scheduler at {scheduler} has no workers; start some with"
                    f" `dask worker {scheduler}`, and run the batch again"
                )
            with contextlib.suppress(TimeoutError, asyncio.TimeoutError):
                distributed.wait(list(futures), 1, "FIRST_COMPLETED")
            for future in [future for future in futures if future.done()]:
                try:
                    yield futures[future], future.result()
                except Exception as error:
                    yield futures[future], error
                del futures[future]
