"""The Dask back end. Workers need only gossipleak installed: data and plug-ins travel to them."""

import importlib
import threading
from collections import deque
from collections.abc import Generator, Sequence
from typing import Any

import cloudpickle

from gossipleak.benchmark.running.jobs import Bundle, Finished, Job, execute
from gossipleak.benchmark.running.keys import code_digest
from gossipleak.benchmark.running.processes import DIED
from gossipleak.gossip.errors import InputError

_ONE_AT_A_TIME = threading.Lock()  # jobs set torch's threads and seeds, which belong to the whole process
_unpacked: dict[int, Bundle] = {}


def _execute(job: Job, packed: bytes, digest: str) -> Finished:
    if digest != code_digest():
        raise InputError("A Dask worker has another version of gossipleak or torch. Install the same on all.")
    with _ONE_AT_A_TIME:
        if hash(packed) not in _unpacked:
            _unpacked.clear()
            _unpacked[hash(packed)] = cloudpickle.loads(packed)
        return execute(job, _unpacked[hash(packed)], None)


def connect(address: str) -> Any:
    try:
        import distributed
    except ImportError:
        raise InputError(
            '--scheduler needs Dask. Install it with: pip install "gossipleak[cluster]"'
        ) from None
    try:
        return distributed.Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at {address} ({error}). Start one, or check the address."
        ) from None


def run(jobs: Sequence[Job], bundle: Bundle, client: Any) -> Generator[Finished, None, None]:
    import distributed

    client.run(importlib.import_module, "gossipleak", on_error="ignore")
    # A task and not scattered data, so that the scheduler can make it again when a worker is lost.
    packed = client.submit(bytes, cloudpickle.dumps(bundle))
    waiting, busy, finished = deque(jobs), dict[str, Job](), distributed.as_completed(loop=client.loop)
    while waiting or busy:
        while waiting and len(busy) < 16 + 2 * sum(client.nthreads().values()):
            job = waiting.popleft()
            future = client.submit(_execute, job, packed, code_digest(), pure=False, priority=len(waiting))
            busy[future.key] = job
            finished.add(future)
        future = next(finished)
        job = busy.pop(future.key)
        try:
            yield future.result()
        except distributed.KilledWorker:
            yield job.failed(DIED)
        except distributed.CancelledError:
            raise InputError(
                "The Dask scheduler went away. Start it again: the same command resumes."
            ) from None
