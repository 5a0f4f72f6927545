"""The local back end: worker processes on this machine."""

import importlib
import os
import signal
import threading
import time
from collections import deque
from collections.abc import Generator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from pathlib import Path

import cloudpickle
import loky

from benchmark import startup
from benchmark.running.guard import CRASHED, Failure
from benchmark.running.jobs import Bundle, Finished, Job, execute

_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
DIED = Failure(
    f"{CRASHED}its worker died", "The worker process ended abruptly: out of memory, or a crash in C code.\n"
)
_bundles: list[Bundle] = []


def _prepare(parent: int, bundle: bytes) -> None:
    def follow_parent() -> None:  # so that `kill -9` on the run leaves no worker behind
        while os.getppid() == parent:
            time.sleep(0.3)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=follow_parent, daemon=True).start()
    _bundles.append(cloudpickle.loads(bundle))


def _execute(job: Job, scratch: Path) -> Finished:
    return execute(job, _bundles[0], scratch)


class _Worker:
    """A pool of one, so that a process that dies takes only its own job with it."""

    def __init__(self, bundle: bytes) -> None:
        # Importing gossipleak first keeps a user's attacks.py from standing in for our package.
        self.pool = loky.ProcessPoolExecutor(
            1, initializer=importlib.import_module, initargs=("gossipleak",), env=_ONE_THREAD
        )
        self.pool.submit(startup.load_worker)
        self.pool.submit(_prepare, os.getpid(), bundle)


def run(jobs: Sequence[Job], bundle: Bundle, scratch: Path, count: int) -> Generator[Finished, None, None]:
    if count == 1:
        yield from (execute(job, bundle, scratch) for job in jobs)
        return
    packed, waiting = cloudpickle.dumps(bundle), deque(jobs)
    idle: list[_Worker] = []
    busy: dict[Future[Finished], tuple[_Worker, Job]] = {}
    try:
        while waiting or busy:
            while waiting and len(busy) < count:
                worker, job = idle.pop() if idle else _Worker(packed), waiting.popleft()
                busy[worker.pool.submit(_execute, job, scratch)] = worker, job
            for future in wait(busy, return_when=FIRST_COMPLETED).done:
                worker, job = busy.pop(future)
                if not isinstance(future.exception(), loky.BrokenProcessPool):
                    idle.append(worker)
                    yield future.result()
                elif len(job.apart()) > 1:  # find out which attack it was
                    waiting.extend(job.apart())
                else:
                    yield job.failed(DIED)
    finally:
        for worker in [*idle, *(worker for worker, _ in busy.values())]:
            worker.pool.shutdown(kill_workers=True)
