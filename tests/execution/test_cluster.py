"""A real Dask scheduler with worker processes, all on loopback."""

import os
import signal
import socket
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import pytest
from distributed import Client, LocalCluster

from bids_qmri import parallel
from bids_qmri.errors import InputError
from bids_qmri.execution import cluster
from bids_qmri.execution.scheduling import run_each
from bids_qmri.settings.app import Settings
from tests.studies import contents, maps_only, write_mpm

THREADS = "__import__('bids_qmri.parallel').parallel._threads.get()"
SPAN = "(lambda t: (__import__('os').getpid(), t.time(), t.sleep(0.1), t.time()))(__import__('time'))"


@pytest.fixture(scope="module")
def address():
    with LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address="127.0.0.1:0") as local:
        yield local.scheduler_address


@contextmanager
def workers(address, count):
    command = [sys.executable, "-m", "distributed.cli.dask_worker", address, "--host", "127.0.0.1", "--nthreads", "2"]
    command += ["--no-nanny", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    with Client(address, set_as_default=False) as client:
        before = len(client.nthreads())
        started = [subprocess.Popen(command, stderr=subprocess.DEVNULL) for _ in range(count)]
        try:
            client.wait_for_workers(before + count, timeout=120)
            yield started
        finally:
            for process in started:
                process.kill()
                process.wait()
            until(lambda: len(client.nthreads()) <= before)


@pytest.fixture(scope="module")
def settings(address):
    with workers(address, 1):
        yield Settings(scheduler=address)


def until(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.005)


def test_outputs_equal_a_local_run_though_a_worker_is_killed(settings, tmp_path, caplog, with_figures):
    raw, out = tmp_path / "raw", tmp_path / "cluster"
    for number in range(2):
        write_mpm(raw, f"0{number}", noise=2, seed=number)
    assert maps_only(raw, tmp_path / "local") == 0
    with workers(settings.scheduler, 1) as (victim,), ThreadPoolExecutor(1) as pool:

        def die_while_publishing():
            from bids_qmri.dataset.records import Ledger

            def move_one(ledger, staged):
                path = next(staged.rglob("*.nii.gz"))
                (ledger.out / path.relative_to(staged)).parent.mkdir(parents=True)
                path.replace(ledger.out / path.relative_to(staged))
                os.kill(os.getpid(), signal.SIGKILL)

            if os.getpid() == pid:
                Ledger.move_out = move_one

        pid = victim.pid
        with Client(settings.scheduler, set_as_default=False) as client:
            client.run(die_while_publishing)
        assert pool.submit(maps_only, raw, out, "--scheduler", settings.scheduler).result(120) == 0
        assert victim.wait(1) == -signal.SIGKILL
    assert "was lost" in caplog.text
    assert contents(out) == contents(tmp_path / "local")


def test_a_worker_runs_one_task_at_a_time_within_its_threads(settings):
    spans = run_each(eval, [SPAN] * 3, settings, 100)
    assert {span[0] for span in spans} != {os.getpid()}
    assert spans[0][3] <= spans[1][1] and spans[1][3] <= spans[2][1]
    for asked, expected in ((None, 2), (1, 1), (64, 2)):
        wish = Settings(scheduler=settings.scheduler, omp_nthreads=asked)
        assert run_each(eval, [THREADS], wish, 100) == [min(expected, parallel.granted_cpus())]


def test_a_failure_stops_no_other_task(settings):
    failed, done = run_each(eval, ["1 / 0", "1 + 1"], settings, 100)
    assert isinstance(failed, ZeroDivisionError) and done == 2


def test_a_task_that_kills_its_workers_is_given_up(settings, monkeypatch):
    monkeypatch.setattr(cluster, "ATTEMPTS", 1)
    with workers(settings.scheduler, 1) as (victim,):
        task = f"(lambda os: os.getpid() == {victim.pid} and os._exit(9))(__import__('os'))"
        results = run_each(eval, [task] * 2, settings, 100)
    assert sorted(map(str, results)) == [cluster.LOST, "False"]


def test_relative_paths_start_from_the_callers_folder(settings, tmp_path, monkeypatch):
    (tmp_path / "note").write_text("here")
    monkeypatch.chdir(tmp_path)
    assert run_each(Path.read_text, [Path("note")], settings, 100) == ["here"]


@pytest.mark.skipif(sys.platform != "linux", reason="needs /proc")
def test_a_file_that_the_worker_lacks_is_named(settings):
    only_here = Path(f"/proc/self/task/{os.getpid()}")
    with pytest.raises(InputError, match=f"does not see {only_here}"):
        run_each(str, [only_here], settings, 100)


def test_another_version_is_refused(settings, monkeypatch):
    monkeypatch.setattr(cluster, "__version__", "0.0.0")
    with pytest.raises(InputError, match=r"has bids_qmri \d.*this is 0\.0\.0"):
        run_each(str, [1], settings, 100)


def test_steps_share_one_connection(settings):
    with cluster.one_cluster() as connection:
        run_each(str, [1], settings, 100)
        client = connection.client
        run_each(str, [1], settings, 9000)
        assert connection.client is client and client.status == "running"
    assert client.status == "closed"


def test_a_cluster_without_workers_is_not_awaited_for_ever(monkeypatch):
    monkeypatch.setattr(cluster, "PATIENCE_SECONDS", 0)
    empty = LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address="127.0.0.1:0")
    with empty, pytest.raises(InputError, match="no workers"):
        run_each(str, [1], Settings(scheduler=empty.scheduler_address), 100)


def test_an_address_without_a_scheduler_is_explained(monkeypatch):
    monkeypatch.setattr(cluster, "CONNECT_SECONDS", 0.2)
    with socket.socket() as reserved, pytest.raises(InputError, match="cannot be used"):
        reserved.bind(("127.0.0.1", 0))
        run_each(str, [1], Settings(scheduler=f"tcp://127.0.0.1:{reserved.getsockname()[1]}"), 100)


@pytest.mark.parametrize(
    ("sbatch", "message", "jobs"),
    [("echo Invalid account >&2; exit 1", "Invalid account", 1), ("echo Submitted batch job 7", "end before", 3)],
)
def test_slurm_jobs_that_are_refused_or_never_connect(sbatch, message, jobs, tmp_path, monkeypatch):
    import dask.config
    import dask_jobqueue  # noqa: F401  (registers its defaults)

    for name, script in {
        "sbatch": f'cat "$1" >> {tmp_path}/job; {sbatch}',
        "squeue": "",
        "scancel": "",
    }.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{script}\n")
        (tmp_path / name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")
    monkeypatch.setattr(cluster, "QUEUE_POLL_SECONDS", 0)
    loopback = dask.config.set({"jobqueue.slurm.scheduler-options": {"host": "127.0.0.1"}})
    with loopback, pytest.raises(InputError, match=message):
        run_each(str, [1, 2], Settings(scheduler="slurm", omp_nthreads=3, slurm_jobs=1), 5000)
    job = (tmp_path / "job").read_text()
    assert "--cpus-per-task=3" in job and "--nthreads 3" in job and "--mem=6500M" in job
    assert job.count("#SBATCH -J") == jobs  # one that ends is replaced
