"""Many independent jobs: in this process, on the local cores, or on a Dask cluster.

A job's seed comes from its key, and it runs on one thread, so its result does not depend on
where or when it ran. Only the calling process writes results: workers need no shared disk.
"""

from __future__ import annotations

import multiprocessing
import os
import pickle
import re
import signal
import sys
import threading
import traceback
import zipfile
from collections.abc import Callable, Generator, Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass, field
from functools import partial
from importlib.util import find_spec
from multiprocessing.connection import Connection, wait
from pathlib import Path
from typing import Any

from scpf_torch.atomic import replacing
from scpf_torch.errors import InputError
from scpf_torch.evaluation.job_store import decode, encode, fingerprint

_THREAD_VARIABLES = tuple(f"{name}_NUM_THREADS" for name in ("OMP", "MKL", "OPENBLAS", "NUMBA"))
_MOST_WORKERS_ON_WINDOWS = 61  # it cannot wait on more pipes at once, as for the standard pools
# Pyro's handlers and torch's random state are global, and a Dask worker may have many threads.
_ONE_JOB_AT_A_TIME = threading.RLock()


@dataclass(frozen=True)
class Failure:
    """Why a job has no result. `bad_input` is set where it raised an `InputError`."""

    message: str
    traceback: str = ""
    bad_input: bool = False


@dataclass(frozen=True)
class Outcome:
    """Each job's key is in `results` or `failures`. Those in `reused` were not run again."""

    results: dict[str, Any] = field(default_factory=dict)
    failures: dict[str, Failure] = field(default_factory=dict)
    reused: list[str] = field(default_factory=list)


Calls = dict[str, Callable[[], Any]]
Finished = Generator[tuple[str, bytes | Failure], None, None]


def job_seed(key: str, seed: int = 0) -> int:
    """The 32-bit seed of the job with this key, in a study with this seed."""
    return int(fingerprint([key, seed])[:8], 16)


def run_jobs(
    function: Callable[..., Any],
    jobs: Mapping[str, Mapping[str, Any]],
    *,
    folder: Path | str | None = None,
    seed: int = 0,
    workers: int | None = None,
    scheduler: str | None = None,
    on_finish: Callable[[str, Failure | None], None] | None = None,
) -> Outcome:
    """Call `function(seed=job_seed(key, seed), **arguments)` for each key and its arguments.

    Args:
        function: One that workers can import. It returns numbers, strings and NumPy arrays, in
            any nesting of dicts, lists and tuples. Workers are spawned, so a script must call
            `run_jobs` under `if __name__ == "__main__":`.
        folder: Where results are kept. One is reused only for the same function name, key, seed
            and arguments. A `Path` argument that names a file stands for its contents too.
        workers: The number of local processes, by default one for each core. With 1, or with
            only one job to do, the jobs run in this process.
        scheduler: The address of a Dask scheduler, to use in place of local processes. It and
            its workers need this package.
        on_finish: Called here for each job as it ends or is reused, with its failure or None.
    """
    _check(jobs, workers, scheduler)
    calls: Calls = {
        key: partial(function, seed=job_seed(key, seed), **arguments)
        for key, arguments in jobs.items()
    }
    paths = {} if folder is None else _result_paths(Path(folder), calls)
    outcome, notify = Outcome(), on_finish or (lambda key, failure: None)
    for key, path in paths.items():
        # A file that is missing or damaged only means that its job is still to do.
        with suppress(OSError, EOFError, KeyError, ValueError, zipfile.BadZipFile):
            outcome.results[key] = decode(path.read_bytes())
            outcome.reused.append(key)
    for key in outcome.reused:
        del calls[key]
        notify(key, None)

    with closing(_dispatch(calls, workers, scheduler)) as finished:
        for key, answer in finished:
            if isinstance(answer, bytes) and key in paths:
                answer = _keep(paths[key], answer)
            if isinstance(answer, Failure):
                outcome.failures[key] = answer
            else:
                outcome.results[key] = decode(answer)
            notify(key, outcome.failures.get(key))
    return Outcome(
        {key: outcome.results[key] for key in jobs if key in outcome.results},
        {key: outcome.failures[key] for key in jobs if key in outcome.failures},
        outcome.reused,
    )


def _check(
    jobs: Mapping[str, Mapping[str, Any]], workers: int | None, scheduler: str | None
) -> None:
    if workers is not None and workers < 1:
        raise InputError(f"the number of workers must be 1 or more, not {workers}")
    if workers is not None and scheduler is not None:
        raise InputError("give a number of local workers or a scheduler's address, not both")
    for key, arguments in jobs.items():
        if not isinstance(key, str):
            raise InputError(f"a job's key must be a string, not {key!r}")
        if "seed" in arguments:
            raise InputError(f"job {key!r} gets its seed from its key; rename its 'seed' argument")


def _result_paths(folder: Path, calls: Calls) -> dict[str, Path]:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot keep results in {folder} ({error}); choose another") from error
    return {
        key: folder / f"{re.sub(r'[^A-Za-z0-9]+', '-', key)[:100]}-{fingerprint(call)[:20]}.npz"
        for key, call in calls.items()
    }


def _keep(path: Path, data: bytes) -> bytes | Failure:
    try:
        with replacing(path) as scratch:
            scratch.write_bytes(data)
    except InputError as error:
        return Failure(str(error))
    return data


def _dispatch(calls: Calls, workers: int | None, scheduler: str | None) -> Finished:
    if scheduler is not None and calls:
        return _on_cluster(calls, scheduler)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    workers = min(workers or cores or 1, len(calls))
    if sys.platform == "win32":
        workers = min(workers, _MOST_WORKERS_ON_WINDOWS)
    if workers > 1:
        return _on_local_cores(calls, workers)
    return ((key, _execute(call)) for key, call in calls.items())


def _execute(call: Callable[[], Any] | bytes) -> bytes | Failure:
    """Run one job. It is unpickled here, so that a module that a worker lacks fails it alone."""
    try:
        with _ONE_JOB_AT_A_TIME:
            job = pickle.loads(call) if isinstance(call, bytes) else call
            with _one_thread():
                return encode(job())
    except (Exception, SystemExit) as error:
        bad_input = isinstance(error, InputError)
        message = str(error) if bad_input else f"{type(error).__name__}: {error}"
        return Failure(message, traceback.format_exc(), bad_input)


@contextmanager
def _one_thread() -> Iterator[None]:
    """The number of threads changes the order of sums, and resampling magnifies the rounding."""
    with ExitStack() as restore:
        for library in filter(None, map(sys.modules.get, ("torch", "numba"))):
            restore.callback(library.set_num_threads, library.get_num_threads())
            library.set_num_threads(1)
        yield


def _pickled(calls: Calls, dumps: Callable[[Any], bytes]) -> dict[str, bytes]:
    try:
        return {key: dumps(call) for key, call in calls.items()}
    except (pickle.PicklingError, AttributeError, TypeError) as error:
        raise InputError(
            f"a job cannot be sent to a worker ({error}); use a module-level function and "
            "plain arguments, or one worker"
        ) from error


def _on_local_cores(calls: Calls, workers: int) -> Finished:
    """One pipe to each worker. The standard pools hang or fail every job when one process dies."""
    waiting = list(reversed(_pickled(calls, pickle.dumps).items()))
    processes: dict[Connection, multiprocessing.process.BaseProcess] = {}
    running: dict[Connection, str] = {}
    try:
        while waiting or running:
            while waiting and len(running) < workers:
                pipe = next((p for p in processes if p not in running), None) or _spawn(processes)
                running[pipe], call = waiting.pop()
                with suppress(OSError):  # A dead worker shows below, as the end of its pipe.
                    pipe.send(call)
            ready = wait(list(running))
            for pipe in [pipe for pipe in running if pipe in ready]:
                try:
                    answer = pipe.recv()
                except (EOFError, OSError):
                    status = _stop(pipe, processes.pop(pipe))
                    answer = Failure(f"its worker process died with exit status {status}")
                yield running.pop(pipe), answer
    finally:
        for pipe, process in processes.items():
            if pipe in running:
                process.terminate()
            pipe.close()
        for pipe, process in processes.items():
            _stop(pipe, process)


def _spawn(processes: dict[Connection, multiprocessing.process.BaseProcess]) -> Connection:
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    process = context.Process(target=_serve, args=(theirs,))
    # Libraries size their thread pools on import, before any code of ours runs in the worker.
    before = {name: os.environ[name] for name in _THREAD_VARIABLES if name in os.environ}
    os.environ.update(dict.fromkeys(_THREAD_VARIABLES, "1"))
    try:
        process.start()
    finally:
        for name in _THREAD_VARIABLES:
            del os.environ[name]
        os.environ.update(before)
    theirs.close()
    processes[ours] = process
    return ours


def _stop(pipe: Connection, process: multiprocessing.process.BaseProcess) -> int | None:
    pipe.close()
    process.join(timeout=10)
    process.kill()
    process.join()
    return process.exitcode


def _serve(pipe: Connection) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # On Ctrl-C, the caller stops its workers.
    threading.Thread(target=_end_with_caller, daemon=True).start()
    with suppress(EOFError, OSError):
        while True:
            pipe.send(_execute(pipe.recv()))


def _end_with_caller() -> None:
    """A caller that is killed cannot stop its workers, and they would block its restart."""
    if caller := multiprocessing.parent_process():
        caller.join()
        os.kill(os.getpid(), signal.SIGTERM)


def _on_cluster(calls: Calls, address: str) -> Finished:
    """The scheduler gives the jobs of a worker that dies to the others."""
    try:
        import cloudpickle
        from distributed import Client, as_completed
    except ImportError as error:
        raise InputError("a scheduler needs Dask: pip install 'scpf-torch[dask]'") from error
    pickled = _pickled(calls, cloudpickle.dumps)
    try:
        client = Client(address, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"no Dask scheduler answers at {address} ({error}); check the address, "
            "which looks like tcp://HOST:8786"
        ) from error
    with closing(client):
        _check_installed(client)
        keys = {client.submit(_execute, call, pure=False): key for key, call in pickled.items()}
        for future in as_completed(list(keys), loop=client.loop):
            try:
                answer = future.result()
            except Exception as error:
                answer = Failure(f"the cluster lost it: {type(error).__name__}: {error}")
            yield keys.pop(future), answer
            future.release()


def _check_installed(client: Any) -> None:
    def installed() -> bool:  # a local function is sent whole, so it runs where the package is not
        return find_spec("scpf_torch") is not None

    found = {"the scheduler": client.run_on_scheduler(installed)}
    found |= {f"the worker {address}": has for address, has in client.run(installed).items()}
    if lacking := [name for name, has in found.items() if not has]:
        raise InputError(
            f"scpf-torch is not installed for {', '.join(lacking)}; install it for every worker "
            "and for the scheduler too, which unpacks each task before it hands it on"
        )
