"""Tasks on a Dask cluster: one that is running already, or one of SLURM jobs that is started for the run.

A worker process takes one task at a time and gives it all its threads. Subjects therefore never share a worker's
memory, and a worker that dies takes one task with it, which goes to another.
"""

import io
import itertools
import logging
import pickle
import subprocess
import threading
import time
import warnings
from collections import Counter, deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, chdir, contextmanager, nullcontext, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from bids_qmri import __version__
from bids_qmri.errors import InputError
from bids_qmri.parallel import granted_cpus
from bids_qmri.progress import SECONDS_BETWEEN_LINES, configure_logging
from bids_qmri.settings.app import Settings

Task = Callable[[int], Any]  # takes the number of threads
log = logging.getLogger(__name__)
ATTEMPTS = 3
CONNECT_SECONDS, POLL_SECONDS, QUEUE_POLL_SECONDS, PATIENCE_SECONDS = 20.0, 0.5, 10.0, 600.0
JOB_CPUS, LEAST_JOB_MB, JOB_WALLTIME = 2, 4096, "04:00:00"
STATUS_PAGES = "127.0.0.1:0"  # Dask always serves them, by default to everyone
LOST = f"{ATTEMPTS} workers died while they ran it, most likely for lack of memory or time. Give the workers more."
_busy = threading.Lock()  # on a worker, which several runs may share


@dataclass(frozen=True)
class _Unseen:
    """A worker's answer when it lacks a file of its task."""

    path: str


class _Packer(pickle.Pickler):
    """Pickles a task, and notes the existing files and folders that it names."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.paths: dict[str, None] = {}

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, Path):  # the description tells a dataset from an empty mount point
            named = (value.absolute(), value.absolute() / "dataset_description.json")
            self.paths |= dict.fromkeys(str(path) for path in named if path.exists())
        return NotImplemented


def _pack(task: Task) -> tuple[bytes, list[str]]:
    packer = _Packer(file := io.BytesIO())
    packer.dump(task)
    return file.getvalue(), list(packer.paths)


def _work(packed: bytes, paths: Sequence[str], folder: Path, threads: int, log_level: int) -> Any:
    """Run a task on a worker, in the caller's folder so that relative paths in the settings mean the same."""
    configure_logging(log_level)
    if unseen := next((path for path in paths if not Path(path).exists()), None):
        return _Unseen(unseen)
    with _busy, chdir(folder) if folder.is_dir() else nullcontext():
        return pickle.loads(packed)(min(threads, granted_cpus()))


class _Slurm:
    """Worker jobs. Queue, account, network and wall time come from Dask's own configuration."""

    def __init__(self, settings: Settings, memory_mb: int, stack: ExitStack) -> None:
        import dask.config
        from dask_jobqueue.slurm import SLURMCluster, SLURMJob
        from distributed import Status

        class Job(SLURMJob):
            async def close(self) -> None:
                await super().close()
                self.status = Status.closed  # which Dask asserts of every job at the end, and SLURMJob omits

        configured = dask.config.get("jobqueue.slurm")
        own = dask.config.get("jobqueue.slurm", {}, config=dask.config.collect())  # without Dask's defaults
        self.cluster = SLURMCluster(
            job_cls=Job,  # type: ignore[arg-type]
            job_name="bids_qmri",
            cores=settings.omp_nthreads or JOB_CPUS,
            processes=1,
            memory=f"{memory_mb}MiB",
            job_mem=f"{memory_mb}M",
            walltime=own.get("walltime", JOB_WALLTIME),
            # If this run is a job itself, its workers would inherit its limit.
            job_script_prologue=["unset SLURM_MEM_PER_CPU", *configured["job-script-prologue"]],
            worker_extra_args=["--dashboard-address", STATUS_PAGES, *configured["worker-extra-args"]],
            scheduler_options={"dashboard": False, "dashboard_address": STATUS_PAGES} | configured["scheduler-options"],
        )
        stack.callback(self.cluster.close)
        self.most_jobs = settings.slurm_jobs
        self.last_look = time.monotonic()
        self.joined: set[str] = set()
        self.numbers = itertools.count(1)
        self.stillborn = 0

    def _submit(self, jobs: int) -> None:
        """Unlike Dask's `scale`, this never reuses the name of a job that ended, and raises what sbatch says."""

        async def submit() -> None:
            self.cluster.worker_spec |= {f"worker-{next(self.numbers)}": self.cluster.new_spec for _ in range(jobs)}
            await self.cluster

        try:
            self.cluster.sync(submit)
        except (OSError, RuntimeError, ValueError) as error:
            said = str(error).rpartition("stderr:")[2].strip()
            raise InputError(
                f"--scheduler slurm could not submit a job ({said}). Run it where sbatch works, and set the queue "
                "and account in ~/.config/dask/jobqueue.yaml."
            ) from None

    def _ended(self) -> list[str]:
        """The names of the workers whose jobs have left the queue."""
        if time.monotonic() - self.last_look < QUEUE_POLL_SECONDS:
            return []
        self.last_look = time.monotonic()
        queue = subprocess.run(["squeue", "--me", "-h", "-o", "%A"], capture_output=True, text=True, check=False)
        queued = {name for name, job in dict(self.cluster.workers).items() if job.job_id in queue.stdout.split()}
        return [] if queue.returncode else [name for name in self.cluster.worker_spec if name not in queued]

    def provide(self, tasks: int, connected: Sequence[str]) -> None:
        """Keep a job for each task, up to the limit, and replace the jobs that end."""
        self.joined.update(connected)
        self.stillborn = 0 if connected else self.stillborn
        if ended := self._ended():
            self.stillborn += not self.joined.issuperset(ended)
            if self.stillborn >= ATTEMPTS:
                raise InputError(
                    "The SLURM jobs end before their workers connect. Read slurm-*.out: the nodes must see this "
                    "installation and reach this machine (set `interface` in ~/.config/dask/jobqueue.yaml)."
                )
            for name in ended:
                self.cluster.worker_spec.pop(name, None)
        if (missing := min(tasks, self.most_jobs) - len(self.cluster.worker_spec)) > 0:
            self._submit(missing)


@dataclass
class _Connection:
    """A client, with the jobs if they are ours."""

    stack: ExitStack = field(default_factory=ExitStack)
    client: Any = None
    slurm: _Slurm | None = None
    job_mb: int = 0
    checked: set[str] = field(default_factory=set)

    def open(self, settings: Settings, memory_mb: int) -> None:
        """Connect, unless that is done. Jobs are started anew only if they are too small for these tasks."""
        job_mb = settings.mem_mb or max(LEAST_JOB_MB, int(1.3 * memory_mb))
        if self.client and not (self.slurm and job_mb > self.job_mb):
            return
        self.stack.close()
        try:
            from distributed import Client

            self.slurm = _Slurm(settings, job_mb, self.stack) if settings.scheduler == "slurm" else None
            address = self.slurm.cluster if self.slurm else settings.scheduler
            self.client = self.stack.enter_context(Client(address, timeout=CONNECT_SECONDS, set_as_default=False))
        except ImportError:
            raise InputError("--scheduler needs Dask. Install bids_qmri with its `cluster` extra.") from None
        except (OSError, RuntimeError, ValueError) as error:
            raise InputError(
                f"--scheduler {settings.scheduler} cannot be used ({error}). Check the address, and that it is running."
            ) from None
        self.job_mb = job_mb
        log.info("Subjects go to the cluster's workers as they come free; the workers log the steps")

    def workers(self, tasks: int) -> dict[str, int]:
        """The threads of each worker that is there now and has our version, by address."""
        threads = self.client.nthreads()
        if self.slurm:
            names = [each["name"] for each in list(self.slurm.cluster.scheduler_info["workers"].values())]
            self.slurm.provide(tasks, names)
        if threads.keys() - self.checked:
            for address, report in self.client.get_versions(packages=["bids_qmri"])["workers"].items():
                if (version := report["packages"].get("bids_qmri")) != __version__:
                    raise InputError(
                        f"The worker {address} has {f'bids_qmri {version}' if version else 'no bids_qmri'}, but this "
                        f"is {__version__}. Start the workers from the same installation or container."
                    )
                self.checked.add(address)
        return {address: count for address, count in threads.items() if address in self.checked}


_shared: ContextVar[_Connection | None] = ContextVar("connection", default=None)


@contextmanager
def one_cluster() -> Iterator[_Connection]:
    """Let the steps inside share a cluster, which is started when the first needs it and stopped at the end."""
    if connection := _shared.get():
        yield connection
        return
    token = _shared.set(connection := _Connection())
    try:
        with connection.stack:
            yield connection
    finally:
        _shared.reset(token)


class _Batch:
    """Hands tasks to idle workers, and takes them back from workers that are gone."""

    def __init__(self, tasks: Sequence[Task], client: Any, most_threads: int) -> None:
        self.tasks, self.client, self.most_threads = tasks, client, most_threads
        self.waiting = deque(range(len(tasks)))
        self.running: dict[str, tuple[int, Any]] = {}  # the task's index and future, by worker
        self.results: dict[int, Any] = {}
        self.losses: Counter[int] = Counter()

    def hand_out(self, workers: dict[str, int]) -> None:
        for address, threads in workers.items():
            if self.waiting and address not in self.running:
                index = self.waiting.popleft()
                how = (Path.cwd(), min(threads, self.most_threads), log.getEffectiveLevel())
                with warnings.catch_warnings():
                    warnings.filterwarnings("ignore", "Sending large graph")
                    future = self.client.submit(_work, *_pack(self.tasks[index]), *how, workers=[address], pure=False)
                self.running[address] = index, future

    def collect(self, workers: dict[str, int]) -> None:
        from distributed import KilledWorker

        for address, (index, future) in list(self.running.items()):
            if not future.done() and address in workers:
                continue
            try:
                self.results[index] = future.result(timeout=CONNECT_SECONDS if future.done() else 0.01)
            except (TimeoutError, KilledWorker):
                self._retry(index, address)
            except Exception as error:
                self.results[index] = InputError(f"The worker {address} could not run it ({error!r}). Read its log.")
            self.running.pop(address)[1].cancel()
            if isinstance(unseen := self.results.get(index), _Unseen):
                raise InputError(
                    f"The worker {address} does not see {unseen.path}. Put the input and the output on a file system "
                    "that every worker mounts at the same path."
                )

    def _retry(self, index: int, address: str) -> None:
        self.losses[index] += 1
        if self.losses[index] < ATTEMPTS:
            log.warning("The worker %s was lost; its task goes to another.", address)
            self.waiting.appendleft(index)
        else:
            self.results[index] = InputError(LOST)

    def pause(self) -> None:
        from distributed import wait

        if not self.running:
            time.sleep(POLL_SECONDS)
            return
        with suppress(TimeoutError):
            wait([future for _, future in self.running.values()], POLL_SECONDS, "FIRST_COMPLETED")


def _drive(batch: _Batch, connection: _Connection) -> None:
    last_worker = time.monotonic()
    last_line = time.monotonic()
    total = len(batch.tasks)
    while True:
        workers = connection.workers(total - len(batch.results))
        now = time.monotonic()
        batch.collect(workers)
        if len(batch.results) == total:
            return
        batch.hand_out(workers)
        last_worker = now if workers or connection.slurm else last_worker  # a queue may take any time
        if now - last_worker > PATIENCE_SECONDS:
            raise InputError("The cluster has no workers. Start some with `dask worker`, and run this command again.")
        if now - last_line > 4 * SECONDS_BETWEEN_LINES:
            log.info("Cluster: %d of %d done, %d worker(s)", len(batch.results), total, len(workers))
            last_line = now
        batch.pause()


def run_on_cluster(tasks: Sequence[Task], settings: Settings, memory_mb: int, most_threads: int) -> list[Any]:
    """The result of each task, or an InputError in its place if no worker could finish it."""
    with one_cluster() as connection:
        connection.open(settings, memory_mb)
        from distributed import CancelledError

        batch = _Batch(tasks, connection.client, most_threads)
        try:
            with connection.client.as_current():
                _drive(batch, connection)
        except (OSError, RuntimeError, CancelledError) as error:
            raise InputError(
                f"--scheduler {settings.scheduler} was lost ({type(error).__name__}). Run this command again."
            ) from None
        return [batch.results[index] for index in range(len(tasks))]
