"""What the container relies on and ships. `make test-image` tests the image itself."""

import json
import os
import shlex
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

from bids_qmri.cli import scratch
from bids_qmri.cli.main import build_parser, main
from bids_qmri.settings.app import Settings
from bids_qmri.settings.declare import from_arguments

CONTAINER = Path(__file__).parents[1] / "container"
DESCRIPTOR = CONTAINER / "boutiques.json"
USE_A_KERNEL = """
from bids_qmri.cli.scratch import scratch_folder
with scratch_folder():
    from bids_qmri.imaging.cubic import neighbours
    neighbours(1, 4, 1)
    print(len(neighbours.stats.cache_hits))
"""


def output(*command, **environment):
    done = subprocess.run(command, capture_output=True, text=True, env=os.environ | environment)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout.strip()


def test_the_descriptor_is_current():
    assert output(sys.executable, CONTAINER / "describe.py") == DESCRIPTOR.read_text().strip(), "run make boutiques"


def test_bosh_accepts_the_descriptor_and_makes_a_command_that_we_read(tmp_path):
    bosh, invocation = Path(sys.executable).with_name("bosh"), tmp_path / "invocation.json"
    assert output(bosh, "validate", DESCRIPTOR, HOME=str(tmp_path)) == "OK"
    chosen = {"participant_label": ["01", "02"], "fwhm": [4, 4, 6], "b1": "afi", "callosum": True, "nprocs": 3}
    chosen |= {"model": "group + age", "test": "group"}
    invocation.write_text(json.dumps(chosen | {"bids_dir": "/data", "output_dir": "/out", "analysis_level": "group"}))
    command = output(bosh, "exec", "simulate", DESCRIPTOR, "-i", invocation, HOME=str(tmp_path)).splitlines()[-1]
    args = build_parser().parse_args(shlex.split(command)[1:])
    assert (args.bids_dir, args.out_dir, args.level) == (Path("/data"), Path("/out"), "group")
    assert from_arguments(Settings, args) == Settings(**chosen)


def test_baked_kernels_are_loaded_from_a_copy(tmp_path, monkeypatch):
    for name in ("NUMBA_CACHE_DIR", "NUMBA_CPU_NAME"):
        monkeypatch.delenv(name, raising=False)
    baked = {scratch.KERNELS: str(tmp_path)}
    assert output(sys.executable, "-c", USE_A_KERNEL, **baked) == "0"
    assert not list(tmp_path.iterdir())
    output(sys.executable, "-c", USE_A_KERNEL, NUMBA_CACHE_DIR=str(tmp_path), **scratch.portable_cpu())
    assert output(sys.executable, "-c", USE_A_KERNEL, **baked) == "1"


@pytest.mark.parametrize(("flags", "target"), [(scratch.X86_64_V3, "x86-64-v3"), ({"sse2", "avx"}, None)])
def test_only_a_cpu_with_avx2_gets_the_portable_code(flags, target, tmp_path, monkeypatch):
    monkeypatch.setattr(scratch, "CPU_INFO", tmp_path / "cpuinfo")
    scratch.CPU_INFO.write_text(f"processor\t: 0\nflags\t\t: fpu {' '.join(flags)}\n")
    assert scratch.portable_cpu().get("NUMBA_CPU_NAME") == target


def test_commands_keep_their_caches_in_scratch_without_a_home(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path / "none"))
    monkeypatch.delenv("MPLCONFIGDIR", raising=False)
    seen = []
    monkeypatch.setattr("bids_qmri.cli.commands.demo.run", lambda _: seen.append(Path(os.environ["MPLCONFIGDIR"])))
    main(["demo", "out"])
    assert seen[0].name.startswith(scratch.PREFIX) and not seen[0].exists()


def test_no_writable_folder_is_explained(monkeypatch, capsys):
    monkeypatch.setattr(tempfile, "tempdir", None)
    monkeypatch.setattr(tempfile, "_candidate_tempdir_list", list)
    assert main(["demo", "out"]) == 2
    assert "--tmpfs /tmp" in capsys.readouterr().err


def test_the_job_array_picks_its_subject(tmp_path):
    for name in ("my data/sub-01", "my data/sub-b", "bin"):
        (tmp_path / name).mkdir(parents=True)
    (tmp_path / "bin/bids_qmri").write_text('#!/bin/sh\nprintf "%s\\n" "$@"\n')
    (tmp_path / "bin/bids_qmri").chmod(0o755)
    job = {"SLURM_ARRAY_TASK_ID": "2", "SLURM_CPUS_PER_TASK": "3", "SLURM_MEM_PER_NODE": "6144"}
    command = ("bash", CONTAINER / "participants.sbatch", tmp_path / "my data", tmp_path / "out", "--callosum")
    args = build_parser().parse_args(output(*command, PATH=f"{tmp_path}/bin:{os.defpath}", **job).splitlines())
    assert args.bids_dir.name == "my data"
    assert from_arguments(Settings, args) == Settings(participant_label="b", nprocs=3, mem_mb=6144, callosum=True)
