"""`hpc-swim submit`."""

import csv
import io
import itertools
import os
import re
import shutil
import subprocess
import sys
from argparse import Namespace
from pathlib import Path
from typing import Any

from ..case import parse_toml
from ..dynamics.memory import estimate_memory, in_units
from ..errors import InputError, RunError, check_integer, suggestion
from ..io.disk import write_text
from ..io.text import read_text
from .batch_script import Task, batch_script
from .check import case_of, checked_plan, output_of, prepared

_SITE_KEYS: dict[str, Any] = {
    "account": str,
    "partition": str,
    "qos": str,
    "mem": str,
    "mpi": str,
    "ntasks_per_node": int,
    "modules": list,
    "sbatch": list,
}
_MOST_TASKS = 1000


def _site(path: Path | None) -> dict[str, Any]:
    default = Path(os.environ.get("XDG_CONFIG_HOME") or Path.home() / ".config") / "hpc-swim" / "site.toml"
    path = path or Path(os.environ.get("HPC_SWIM_SITE") or default)
    if path == default and not path.exists():
        return {}
    text = read_text(path)
    try:
        site = parse_toml(text)
        for key, value in site.items():
            if key not in _SITE_KEYS:
                raise InputError(f"{key} is not a known key; {suggestion(key, _SITE_KEYS)}")
            if _SITE_KEYS[key] is int:
                check_integer(key, value, least=1)
            elif not isinstance(value, _SITE_KEYS[key]) or not all(isinstance(item, str) for item in value):
                raise InputError(
                    f"{key} = {value!r} must be {'text' if _SITE_KEYS[key] is str else 'a list of texts'} in quotes"
                )
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return site


def _sweep(sweeps: list[str]) -> list[tuple[str, ...]]:
    """All combinations, as settings."""
    axes = []
    for sweep in sweeps:
        key, _, values = sweep.partition("=")
        axes.append([f"{key}={value.strip()}" for value in re.findall(r"(?:\[[^\]]*\]|[^,])+", values)])
        if not axes[-1]:
            raise InputError(f"--sweep {sweep!r} must be written like species.0.b2=-1,0,1")
    combinations = list(itertools.islice(itertools.product(*axes), _MOST_TASKS + 1))
    if len(combinations) > _MOST_TASKS:
        raise InputError(f"the sweep has more than {_MOST_TASKS} combinations, which is SLURM's usual limit; split it")
    return combinations


def _slug(text: str) -> str:
    return re.sub(r"[^\w.=+-]+", "_", text, flags=re.ASCII)[:60]


def _subfolder(number: int, settings: tuple[str, ...]) -> str:
    """Like 002_b2=1 in a sweep; otherwise none."""
    words = [re.sub(r"^[^=]*\.", "", setting) for setting in settings]
    return f"{number:03d}_{_slug('_'.join(words))}" if settings else ""


def _options(arguments: Namespace, site: dict[str, Any]) -> list[str]:
    chosen = {
        name: getattr(arguments, name) or site.get(name)
        for name in ("account", "partition", "qos", "mem", "ntasks_per_node")
    }
    if arguments.ntasks:
        chosen |= {"ntasks": arguments.ntasks, "ntasks_per_node": arguments.ntasks_per_node}
    options = [f"--job-name={_slug(arguments.job_name or arguments.case.stem)}", f"--nodes={arguments.nodes}"]
    options += [f"--{name.replace('_', '-')}={value}" for name, value in chosen.items() if value]
    return options + ["--exclusive"] * (not (arguments.ntasks or chosen["ntasks_per_node"])) + site.get("sbatch", [])


def submit(arguments: Namespace) -> None:
    site, output, combinations = _site(arguments.site), output_of(arguments).absolute(), _sweep(arguments.sweep)
    per_node = arguments.ntasks_per_node or site.get("ntasks_per_node")
    ranks = arguments.ntasks or arguments.nodes * (per_node or 1)
    memory = max(estimate_memory(checked_plan(case_of(arguments, settings))[0], ranks) for settings in combinations)
    tasks = [Task(output / _subfolder(n, own), [*arguments.set, *own]) for n, own in enumerate(combinations)]
    mpi, whole_nodes = arguments.mpi or site.get("mpi"), not (arguments.ntasks or per_node)
    script = batch_script(
        arguments.case.absolute(),
        tasks,
        arguments.time,
        _options(arguments, site),
        site.get("modules", []),
        mpi,
        whole_nodes,
    )
    print(f"Estimated memory: {in_units(memory)} on {ranks} rank{'s' * (ranks > 1)}.", file=sys.stderr)
    if arguments.dry_run:
        sys.stdout.buffer.write(os.fsencode(script))
        return
    if not shutil.which("sbatch"):
        raise InputError(
            "sbatch was not found; submit from a SLURM cluster's login node, or print the script with --dry-run"
        )

    write_text(prepared(output / "job.sh"), script)
    if arguments.sweep:
        table = io.StringIO()
        header = ["folder", *(sweep.partition("=")[0] for sweep in arguments.sweep)]
        rows = (
            [task.output.name, *(s.partition("=")[2] for s in settings)]
            for task, settings in zip(tasks, combinations, strict=True)
        )
        csv.writer(table).writerows([header, *rows])
        write_text(output / "sweep.csv", table.getvalue())
    # MPI may have changed this process's environment behind Python's back; os.environ is still the user's.
    result = subprocess.run(
        ["sbatch", "--parsable", "job.sh"], cwd=output, env=os.environ, capture_output=True, text=True, errors="replace"
    )
    if result.returncode:
        raise RunError(f"sbatch refused {output / 'job.sh'}: {result.stderr.strip()}")
    print(f"Submitted batch job {result.stdout.strip().split(';')[0]}; its script, log and results go to {output}.")
