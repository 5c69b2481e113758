"""Against a real, private SLURM."""

import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest
from helpers import ENVIRONMENT, ROOT, SMALL_CASE, assert_same_run, frames, logged_steps, swim, wait_for, write

AWKWARD = "a b'c\"d $(touch pwned) `touch pwned` $HOME;\n#SBATCH --hold"


@pytest.fixture(scope="module")
def slurm():
    if not shutil.which("slurmctld", path=os.environ["PATH"] + ":/usr/sbin"):
        assert not os.environ.get("CI"), "CI must have SLURM"
        pytest.skip("SLURM is not installed")
    folder, script = tempfile.mkdtemp(prefix="slurm", dir="/tmp"), ROOT / "jobs/private_slurm.sh"
    env = ENVIRONMENT | {
        "SLURM_CONF": f"{folder}/slurm.conf",
        "SLURM_PRIVATE_CPUS": "2",
        "HPC_SWIM_SITE": "",
        "XDG_CONFIG_HOME": folder,
    }
    env["PATH"] = f"{Path(sys.executable).parent}:{env['PATH']}"
    try:
        subprocess.run([script, "start", folder], env=env, check=True, timeout=60)
        yield env
    finally:
        subprocess.run([script, "stop", folder], env=env, timeout=60)
        shutil.rmtree(folder, ignore_errors=True)


def ask(env, *words, **options):
    return subprocess.run(words, env=env, check=True, capture_output=True, text=True, timeout=60, **options).stdout


def submit(env, *words, **options):
    return re.search(r"Submitted batch job (\d+)", swim("submit", *words, "--time", "10:00", env=env, **options))[1]


def ending(env, job):
    wait_for(lambda: not ask(env, "squeue", "-h"), timeout=300)
    return ask(env, "scontrol", "show", "job", job)


def test_a_signalled_job_requeues_itself_and_finishes(slurm, cli, tmp_path):
    folder = tmp_path / AWKWARD
    folder.mkdir()
    case = write(folder / f"{AWKWARD}.toml", SMALL_CASE.replace("1e-9", "1e-11"))
    settings = ["--set", "time.steps=200", "time.checkpoint_every=50", "time.dt=0.01", f"species.0.name={AWKWARD}"]
    job = submit(slurm, case, "--ntasks", 2, "--output", folder / "out", *settings, cwd=tmp_path)
    wait_for(lambda: logged_steps(folder / "out"))
    ask(slurm, "scancel", "--signal=USR1", job)
    assert re.search(r"JobState=COMPLETED.*Restarts=1 ", ending(slurm, job), re.DOTALL)
    log = (folder / f"out/slurm-{job}.log").read_text()
    assert re.search(r"on 2 ranks.*SIGUSR1 was received.*Resuming from step.*Finished at step 200", log, re.DOTALL)
    assert cli("run", case, "--output", tmp_path / "plain", *settings)[0] == 0
    assert_same_run(folder / "out", tmp_path / "plain")
    assert not list(tmp_path.rglob("pwned"))


def test_a_sweep_is_an_array_and_a_failure_is_not_requeued(slurm, tmp_path):
    case = write(tmp_path / "case.toml", SMALL_CASE)
    job = submit(slurm, case, "--ntasks", 1, "--output", tmp_path / "out", "--sweep", "solver.max_iterations=1,100")
    states = ending(slurm, job)
    assert sorted(re.findall(r"JobState=(\w+)", states)) == ["COMPLETED", "FAILED"]
    assert re.findall(r"Restarts=(\d+)", states) == ["0", "0"]
    assert frames(tmp_path / "out/001_max_iterations=100")[0][-1] == 12


def test_the_ready_scripts_run(slurm, tmp_path):
    case, sbatch = (
        write(tmp_path / "case.toml", SMALL_CASE),
        ["sbatch", "--parsable", "--ntasks=2", f"--output={tmp_path}/%x.log"],
    )
    ask(slurm, *sbatch, "jobs/production.sh", case, tmp_path / "out", cwd=ROOT)
    options = ["--swimmers", "8", "--steps", "1", "--repeats", "2", "--check", "--output", tmp_path / "study"]
    job = ask(slurm | {"PYTHON": sys.executable}, *sbatch, "jobs/weak_scaling.sh", *options, cwd=ROOT).strip()
    assert "JobState=COMPLETED" in ending(slurm, job), (tmp_path / "weak-scaling.log").read_text()
    assert frames(tmp_path / "out")[0][-1] == 12
    subprocess.run([sys.executable, ROOT / "scaling/report.py", tmp_path / "study"], check=True, timeout=100)
    row = re.search(r"\| 2 \| 16 \| \S+ \| (\S+) \|.* \| \d+%, \d+% \|", (tmp_path / "study/report.md").read_text())
    assert 0 < float(row[1]) < 1e-4  # the velocities' error


def test_dry_run_takes_site_settings_and_writes_nothing(cli, tmp_path):
    case = write(tmp_path / "case.toml", SMALL_CASE)
    words = [
        "submit",
        case,
        "--nodes",
        3,
        "--time",
        "1-00:00:00",
        "--output",
        tmp_path / "out",
        "--site",
        ROOT / "jobs/site.toml",
        "--dry-run",
    ]
    status, script, _ = cli(*words, "--partition", "big")
    assert status == 0
    for expected in (
        "--nodes=3",
        "--time=24:00:00",
        "--partition=big",
        "--account=my-project",
        "module load petsc",
        "--mpi=pmix",
    ):
        assert expected in script
    subprocess.run(["bash", "-n"], input=script, text=True, check=True)
    assert not (tmp_path / "out").exists()
    assert cli(*words, "--account", "x\nrm y")[0] == 2
    assert cli(*words, "--sweep", "fluid.viscosity=1,-1")[0] == 2
