"""`hpc-swim check` and `hpc-swim convert`."""

from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path

from ..case import as_toml, load_case, parse_setting
from ..dynamics import Case
from ..dynamics.memory import estimate_memory, in_units, node_memory
from ..dynamics.plan import Plan, make_plan
from ..dynamics.start import first_state
from ..errors import InputError
from ..io.disk import write_text
from ..parallel import Comm, launched_ranks

_MOST_PLACED = 50_000  # swimmers that a check places to see that they fit


def case_of(arguments: Namespace, more: Sequence[str] = ()) -> Case:
    return load_case(arguments.case, dict(map(parse_setting, [*arguments.set, *more])))


def output_of(arguments: Namespace) -> Path:
    return arguments.output or Path(f"{arguments.case.stem}.out")


def print_plan(plan: Plan, ranks: int) -> None:
    for kind in plan.kinds:
        errors = "".join(f", {name} {value:.2g}" for name, value in kind.species.map_errors.items())
        what = "obstacle" if kind.population.fixed else "swimmer"
        print(
            f"{kind.name}: {kind.count:,} {what}{'s' * (kind.count > 1)} of {len(kind.species.radii):,} blobs{errors}"
        )
    print(
        f"{plan.body_count:,} bodies, {plan.blob_count:,} blobs, boundary {plan.case.fluid.boundary}; "
        f"estimated memory {in_units(estimate_memory(plan, ranks))} on {ranks} rank{'s' * (ranks > 1)}"
    )


def checked_plan(case: Case) -> tuple[Plan, bool]:
    """Also whether the first poses were checked."""
    plan = make_plan(case)
    placed = sum(kind.count for kind in plan.kinds if kind.region is not None) <= _MOST_PLACED
    placed &= estimate_memory(plan, 1) < 2 * node_memory()
    if placed:
        first_state(Comm(), plan, [population.poses for population in case.species])
    return plan, placed


def check(arguments: Namespace) -> None:
    plan, placed = checked_plan(case_of(arguments))
    ranks, time = arguments.ranks or launched_ranks()[0], plan.case.time
    print_plan(plan, ranks)
    frames = -(-time.steps // time.save_every) + 1
    print(
        f"{time.steps:,} steps to t = {time.steps * time.dt:g}; {frames:,} frames, about "
        f"{in_units(104 * frames * plan.body_count + 1e6)}"
    )
    if estimate_memory(plan, ranks) > node_memory():
        print(f"That cannot fit in this machine's {in_units(node_memory())} of memory; it needs several nodes.")
    print("The case is valid." if placed else "The case is valid, but too large to try the placement here.")


def convert(arguments: Namespace) -> None:
    output = arguments.output or arguments.case.parent / f"{arguments.case.stem}.toml"
    text = as_toml(arguments.case, dict(map(parse_setting, arguments.set)), output.parent)
    if output.exists() and not arguments.overwrite:
        raise InputError(f"{output} exists; add --overwrite, or choose another --output")
    write_text(prepared(output), text)
    print(f"Wrote {output}.")


def prepared(path: Path) -> Path:
    """A file's path, with its folder made."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot make the folder {path.parent}: {error.strerror}. Choose another --output") from None
    if path.is_dir():
        raise InputError(f"{path} is a folder; give a file's name as --output")
    return path
