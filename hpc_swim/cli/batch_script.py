"""The SLURM batch script. Users' text reaches it only quoted for the shell, or checked to be a plain word."""

import re
import shlex
import sys
from dataclasses import dataclass
from pathlib import Path

from ..errors import InputError

_ENDING = """
# scancel and pre-emption send SIGTERM: wait for the checkpoint, and leave any requeue to SLURM.
cancelled=0
trap 'cancelled=1' TERM
trap : USR1

{command}
status=$?

# Requeue only after a clean stop, never after a failure.
if [ "$status" = 0 ] && [ "$cancelled" = 0 ] && grep -q '^stopped' "$output/status.txt"; then
    job=${{SLURM_ARRAY_JOB_ID:+${{SLURM_ARRAY_JOB_ID}}_$SLURM_ARRAY_TASK_ID}}
    scontrol requeue "${{job:-$SLURM_JOB_ID}}"
    status=$?
fi
exit "$status"
"""


@dataclass(frozen=True)
class Task:
    output: Path
    settings: list[str]


def clock(seconds: float) -> str:
    return f"{seconds // 3600:02.0f}:{seconds // 60 % 60:02.0f}:{seconds % 60 // 1:02.0f}"


def _directive(option: str) -> str:
    if not re.fullmatch(r"--[a-z-]+(=[\w.,:+%/@&|*\[\]=-]+)?", option, re.ASCII):
        raise InputError(f"the sbatch option {option!r} must be written --name=value, without blanks, quotes or $")
    return f"#SBATCH {option}"


def _assignments(task: Task) -> str:
    settings = [word for setting in task.settings for word in ("--set", setting)]
    return f"output={shlex.quote(str(task.output))}; settings=({shlex.join(settings)})"


def batch_script(
    case: Path,
    tasks: list[Task],
    seconds: float,
    options: list[str],
    modules: list[str],
    mpi: str | None,
    whole_nodes: bool,
) -> str:
    """One task is a plain job, and several are a job array. With `whole_nodes`, every core gets a rank."""
    seconds = -(-seconds // 60) * 60  # SLURM counts whole minutes
    margin = min(300, seconds // 6)
    log = "slurm-%j.log" if len(tasks) == 1 else "slurm-%A_%a.log"
    options = [*options, f"--time={clock(seconds)}", f"--signal=USR1@{margin:.0f}", "--cpus-per-task=1", "--requeue"]
    options += [f"--output={log}", "--open-mode=append", *[f"--array=0-{len(tasks) - 1}"] * (len(tasks) > 1)]
    lines = [
        "#!/bin/bash",
        *map(_directive, options),
        "",
        *(f"module load {shlex.quote(name)} || exit" for name in modules),
    ]
    if len(tasks) == 1:
        lines.append(_assignments(tasks[0]))
    else:
        lines += [
            'case "$SLURM_ARRAY_TASK_ID" in',
            *(f"    {n}) {_assignments(task)} ;;" for n, task in enumerate(tasks)),
            "esac",
        ]
    launcher = shlex.join(["srun", "--cpus-per-task=1", "--kill-on-bad-exit=1", *[f"--mpi={mpi}"] * bool(mpi)])
    launcher += (
        ' --ntasks-per-node="$SLURM_CPUS_ON_NODE" --ntasks="$((SLURM_CPUS_ON_NODE * SLURM_JOB_NUM_NODES))"'
        * whole_nodes
    )
    program = shlex.join([sys.executable, "-m", "hpc_swim", "run", str(case)])
    flags = f'--output "$output" --resume --walltime {clock(seconds - margin)} "${{settings[@]}}"'
    command = " \\\n    ".join([launcher, program, flags])
    return "\n".join(lines) + "\n" + _ENDING.format(command=command)
