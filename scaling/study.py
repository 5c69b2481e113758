"""Run a strong or a weak scaling study of squirmers at 10 %. report.py turns its results into tables and plots.

    python scaling/study.py strong --ranks 1 2 --swimmers 4096
    python scaling/study.py weak --ranks 1 2 --swimmers 4096      # swimmers on each rank

Other options (--shape, --steps, --warm-up, --tolerance, --check) go to measure.py.
On a cluster, use the scripts in jobs/.
"""

import argparse
import itertools
import json
import os
import subprocess
import sys
from pathlib import Path
from statistics import fmean

LAUNCHERS = {"mpiexec": ["mpiexec", "-n"], "srun": ["srun", "--cpus-per-task=1", "--kill-on-bad-exit=1", "--ntasks"]}
ENVIRONMENT = {
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
} | dict(os.environ)


def doubling(most: int) -> list[int]:
    return sorted({2**power for power in range(most.bit_length())} | {most})


def launcher(name: str, ranks: int) -> list[str]:
    words = [*LAUNCHERS[name], str(ranks)]
    if name == "srun":  # fill nodes one after another
        nodes = int(os.environ.get("SLURM_JOB_NUM_NODES", 1))
        words.append(f"--nodes={min(nodes, -(-ranks * nodes // int(os.environ.get('SLURM_NTASKS', ranks))))}")
    return words


def summary(runs: list[dict]) -> dict:
    """A point's last run, with the mean times of all its runs. The mean is what a long run would see."""
    repeats = [run["seconds"] for run in runs]
    by_rank = [
        ranks[-1]
        | {"seconds": {name: fmean(r["seconds"].get(name, 0) for r in ranks) for name in ranks[-1]["seconds"]}}
        for ranks in zip(*(run["by_rank"] for run in runs), strict=True)
    ]
    return runs[-1] | {"seconds": fmean(repeats), "repeats": repeats, "by_rank": by_rank}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("kind", choices=["strong", "weak"])
    parser.add_argument("--ranks", type=int, nargs="+", help="default: 1, 2, 4 ... up to the job's ranks or the cores")
    parser.add_argument("--swimmers", type=int, default=4096, help="in all (strong), or on each rank (weak)")
    parser.add_argument("--repeats", type=int, default=1, help="rounds through all points, to average over noise")
    parser.add_argument("--launcher", choices=LAUNCHERS, default="mpiexec")
    parser.add_argument("--output", type=Path, default=Path("runs/scaling"))
    arguments, others = parser.parse_known_args()
    if arguments.repeats < 1:
        parser.error("--repeats must be at least 1")
    arguments.output.mkdir(parents=True, exist_ok=True)
    counts = arguments.ranks or doubling(int(os.environ.get("SLURM_NTASKS") or os.cpu_count() or 1))
    runs: dict[int, list[dict]] = {ranks: [] for ranks in counts}
    for _, ranks in itertools.product(range(arguments.repeats), runs):
        swimmers = arguments.swimmers * (ranks if arguments.kind == "weak" else 1)
        result = arguments.output / f"{arguments.kind}-{ranks:05d}.json"
        program = [sys.executable, "-m", "mpi4py", Path(__file__).with_name("measure.py"), result]
        command = [*launcher(arguments.launcher, ranks), *program, "--swimmers", str(swimmers), *others]
        subprocess.run(command, check=True, env=ENVIRONMENT)
        runs[ranks].append(json.loads(result.read_text()))
        result.write_text(json.dumps(summary(runs[ranks]), indent=1))
        print(f"Wrote {result}.", flush=True)
