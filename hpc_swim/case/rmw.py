"""RigidMultiblobsWall input files, translated into the tables of a case file with that code's defaults and laws."""

import os
import re
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError, check_integer, check_number, suggestion, warn
from ..io.blob_files import read_clones, read_slip, read_vertex
from ..io.text import content_lines, to_number
from .joint_files import read_const, read_vertex_list

_SCHEMES = {
    "deterministic_forward_euler": "euler",
    "deterministic_forward_euler_dense_algebra": "euler",
    "deterministic_adams_bashforth": "adams-bashforth",
    "deterministic_midpoint": "midpoint",
    "articulated_deterministic_forward_euler": "euler",
    "articulated_deterministic_midpoint": "midpoint",
    "mobility": "euler",  # velocities only: a run of no steps
}
_WALL_PRODUCTS = ["python", "C++", "numba", "pycuda", "radii", "radii_numba", "radii_pycuda"]
_PRODUCTS = _WALL_PRODUCTS + [f"{name}_no_wall" for name in _WALL_PRODUCTS]
_PAIR_FORCES = ["None", "python", "C++", "numba", "tree_numba", "radii_numba", "pycuda"]
_BODY_KEYS = ("structure", "obstacle", "articulated")  # in the order of their bodies
_USED = """scheme dt n_steps initial_step n_save eta blob_radius g repulsion_strength_wall debye_length_wall
    blob_blob_force_implementation repulsion_strength debye_length body_body_force_torque_implementation domain
    mobility_vector_prod_implementation mobility_blobs_implementation periodic_length solver_tolerance force_file
    omega_one_roller plot_velocity_field save_body_mobility save_blobs_mobility"""
_WITHOUT_EFFECT = """nonlinear_solver_tolerance update_PC output_name save_clones velocity_file tracer_radius
    background_Laplace diffusion_coefficient kT rf_delta seed random_state free_kinematics hydro_interactions
    call_HydroGrid sample_HydroGrid save_HydroGrid cells green_particles repulsion_strength_firm firm_delta Lub_Cut
    zmin zmax domType n_relaxation tilt_angle save_velocities slip_file plot_concentration_field"""
_KNOWN = [*_BODY_KEYS, *_USED.split(), *_WITHOUT_EFFECT.split()]
_HOOKS = ("user_defined_functions.py", "forces_numba_user_defined.py", "forces_pycuda_user_defined.py")


class _Input:
    def __init__(self, path: Path, text: str) -> None:
        self.path = path
        self.values: dict[str, list[str]] = {}
        self.lines: dict[str, int] = {}
        self.bodies: list[tuple[str, int, list[str]]] = []
        lines = content_lines(text)
        if not any(line.split()[0] in _BODY_KEYS for _, line in lines):
            raise InputError(
                "it has no structure, obstacle or articulated line, so it is not a RigidMultiblobsWall input. "
                "If it is a TOML case, name it .toml"
            )
        for number, line in lines:
            key, *values = line.split()
            if key not in _KNOWN:
                near = suggestion(key, _KNOWN)
                warn(
                    f"{path}, line {number}: the key {key!r:.40} is unknown, and ignored"
                    + f"; {near}" * near.startswith("did")
                )
            elif not values:
                raise InputError(f"line {number}: {key} has no value; give one, or remove the line")
            elif key in _BODY_KEYS:
                self.bodies.append((key, number, values))
            else:
                self.values[key], self.lines[key] = values, number

    def where(self, key: str) -> str:
        return f"line {self.lines[key]}: {key}" if key in self.lines else key

    def word(self, key: str, default: str, choices: list[str] | None = None) -> str:
        word = self.values.get(key, [default])[0]
        if choices is not None and word not in choices:
            raise InputError(f"{self.where(key)} {word} is not supported; {suggestion(word, choices)}")
        return word

    def numbers(self, key: str) -> list[float]:
        numbers = [to_number(field) for field in re.split(r"[,;\s]+", " ".join(self.values.get(key, ["0"])))]
        if None in numbers:
            raise InputError(f"{self.where(key)} {' '.join(self.values[key])} must be numbers only")
        return [check_number(self.where(key), number) for number in numbers]

    def number(self, key: str, default: float, **limits: float) -> float:
        numbers = self.numbers(key) if key in self.values else [default]
        if len(numbers) != 1:
            raise InputError(f"{self.where(key)} {' '.join(self.values[key])} must be one number, with a decimal point")
        return check_number(self.where(key), numbers[0], **limits)

    def find(self, name: str, *also: Path) -> Path:
        """RigidMultiblobsWall is run from the input's folder, or else with paths that suit the working directory."""
        for folder in (self.path.parent, Path(), *also):
            if os.path.exists(folder / name):  # noqa: PTH110 (Path.exists raises for an overlong name)
                return (folder / name).absolute()
        raise InputError(f"{name} does not exist, beside {self.path.name} or in the working directory")


def _refuse_what_differs(source: _Input, scheme: str) -> None:
    for pattern, what in (("stochastic|Fixman", "Brownian motion"), ("rollers", "the roller integrators")):
        if re.search(pattern, scheme):
            raise InputError(
                f"{source.where('scheme')} {scheme} is not supported, as hpc-swim lacks {what}; use a deterministic "
                "rigid scheme"
            )
    source.word("scheme", scheme, list(_SCHEMES))
    if any(source.numbers("periodic_length")):
        raise InputError(
            f"{source.where('periodic_length')} asks for a pseudo-periodic box of nearest images, which is "
            "not supported. "
            'Remove it; for a true periodic box without a wall, convert the input and set boundary = "periodic"'
        )
    if source.number("initial_step", 0):
        raise InputError(
            f"{source.where('initial_step')} is not supported; name the saved .clones files as the start, or "
            "use --resume"
        )
    if scheme == "mobility" and "force_file" in source.values:
        raise InputError(
            f"{source.where('force_file')} is not supported; convert the input, and give force and torque for "
            "each species"
        )


def _warn_of_the_ignored(source: _Input) -> None:
    for hook in _HOOKS:
        if (source.path.parent / hook).exists():
            warn(
                f"{source.path.parent / hook} is not run: RigidMultiblobsWall would let it replace forces and slip, so "
                "results may differ"
            )
    if any(source.numbers("omega_one_roller")):
        warn(
            "omega_one_roller is ignored: only rollers and users' hooks read it. For a motor, convert the input and "
            "set motor_torques"
        )
    if "plot_velocity_field" in source.values:
        warn("plot_velocity_field is ignored; use `hpc-swim flow` on the output")
    for key in ("save_body_mobility", "save_blobs_mobility"):
        if source.word(key, "False") == "True":
            warn(f"{key} is ignored: mobility matrices are never formed")


def _poses(path: Path) -> Any:
    """The file's name; or the counted rows themselves, where a lowered count leaves some out."""
    try:
        read_clones(path)
    except InputError:
        return read_clones(path, surplus=True).tolist()
    return str(path)


def _blobs(source: _Input, path: Path, radius: float, own_radii: bool) -> Any:
    """With `own_radii`, rows that all have a radius."""
    rows = read_vertex(path)
    if rows.shape[1] == 4 and not own_radii and not np.allclose(rows[:, 3], radius, rtol=1e-6, atol=0):
        if source.word("blob_blob_force_implementation", "None") == "radii_numba":
            raise InputError(
                "radii_numba forces with a product that ignores the blobs' radii are not supported; choose a "
                "radii_ product"
            )
        warn(
            f"the radii in {path.name} are ignored in favour of blob_radius, as the mobility product is not "
            "a radii_ one"
        )
    return (
        np.column_stack([rows, np.full(len(rows), radius)]).tolist() if own_radii and rows.shape[1] == 3 else str(path)
    )


def _species(source: _Input, key: str, names: list[str], radius: float, own_radii: bool) -> dict[str, Any]:
    if len(names) < 2 + (key == "articulated"):
        raise InputError(
            "it must name "
            + (".list_vertex, .clones and .const files" if key == "articulated" else ".vertex and .clones files")
        )
    if any(name.endswith(".Laplace") for name in names):
        raise InputError("a .Laplace file asks for phoresis, which is not supported; give the slip in a .slip file")
    table: dict[str, Any] = {"name": Path(names[1]).name[:-7] or Path(names[1]).name, "model": "blobs"}
    if key == "articulated":
        listing, const = source.find(names[0]), source.find(names[2])
        parts = [source.find(name, listing.parent) for name in read_vertex_list(listing)]
        if (count := read_const(const)[0]) != len(parts):
            raise InputError(
                f"{const.name} has {count} parts, but {listing.name} lists {len(parts)}; correct one or the other"
            )
        table |= {
            "model": "articulated",
            "parts": [_blobs(source, part, radius, own_radii) for part in parts],
            "joints": str(const),
        }
        if names[3:]:
            slip, counts = read_slip(source.find(names[3])), [len(read_vertex(part)) for part in parts]
            if len(slip) < max(counts):
                raise InputError(
                    f"{names[3]} has {len(slip)} rows, but a part has {max(counts)} blobs; give one row for each blob"
                )
            table["slip"] = np.vstack([slip[:count] for count in counts]).tolist()
    else:
        vertex = source.find(names[0])
        own_radii = own_radii and read_vertex(vertex).shape[1] == 4
        table["vertex"] = _blobs(source, vertex, radius, own_radii)
        for name in names[2:]:
            if name.endswith(".slip"):
                table["slip"] = str(source.find(name))
            else:
                warn(f"{name} is ignored, as its name does not end in .slip")
    table |= {} if own_radii else {"blob_radius": radius}
    return table | {"poses": _poses(source.find(names[1]))} | ({"fixed": True} if key == "obstacle" else {})


def _all_species(source: _Input, radius: float, own_radii: bool) -> list[dict[str, Any]]:
    tables: list[dict[str, Any]] = []
    for key, number, names in sorted(source.bodies, key=lambda body: _BODY_KEYS.index(body[0])):
        try:
            table = _species(source, key, names, radius, own_radii)
        except InputError as error:
            raise InputError(f"line {number}: {key}: {error}") from None
        while any(other["name"] == table["name"] for other in tables):
            table["name"] += f"-{len(tables)}"
        tables.append(table)
    return tables


def _forces(source: _Input, wall: bool, radius: float, own_radii: bool) -> dict[str, Any]:
    tables: dict[str, Any] = {}
    common_radius = {"blob_radius": radius} if own_radii else {}
    for key, what in (("g", "gravity"), ("repulsion_strength_wall", "the wall force")):
        if not wall and key not in source.values:
            warn(
                f"{key} is not set, so {what} is on at its default of 1 although there is no wall; add `{key} 0` "
                "to turn it off"
            )
    if weight := source.number("g", 1.0):
        tables["gravity"] = {"blob_weight": weight}
    if strength := source.number("repulsion_strength_wall", 1.0, least=0):
        tables["wall_repulsion"] = {
            "strength": strength,
            "length": source.number("debye_length_wall", 1.0, above=0),
        } | common_radius
    between_blobs = source.word("blob_blob_force_implementation", "None", _PAIR_FORCES)
    between_bodies = source.word("body_body_force_torque_implementation", "None", ["None", "python"])
    if (between_blobs, between_bodies) != ("None", "None") and (
        strength := source.number("repulsion_strength", 1.0, least=0)
    ):
        law = {"strength": strength, "length": source.number("debye_length", 1.0, above=0)}
        if between_blobs != "None":
            tables["repulsion"] = law | ({} if between_blobs == "radii_numba" else common_radius)
        if between_bodies != "None":
            tables["body_repulsion"] = dict(law)
    return tables


def translate(path: Path, text: str) -> dict[str, Any]:
    """Files are named by absolute paths."""
    source = _Input(path, text)
    scheme = source.word("scheme", "deterministic_forward_euler")
    _refuse_what_differs(source, scheme)
    _warn_of_the_ignored(source)

    # The name of the product, not `domain`, selects the physics.
    key = "mobility_blobs_implementation" if scheme.endswith("dense_algebra") else "mobility_vector_prod_implementation"
    product = source.word(key, "python", _PRODUCTS)
    wall, own_radii = product in _WALL_PRODUCTS, product.startswith("radii")
    domain = source.word("domain", "single_wall", ["single_wall", "no_wall"])
    if wall != (domain == "single_wall"):
        warn(
            f"domain is {domain}, but {key} is {product}. The latter decides, so there is {'a' if wall else 'no'} wall"
        )
    if not scheme.startswith("articulated") and any(body[0] == "articulated" for body in source.bodies):
        warn(f"with scheme {scheme}, RigidMultiblobsWall neither turns nor drives the joints; here they act as written")

    steps = 0 if scheme == "mobility" else check_integer(source.where("n_steps"), source.number("n_steps", 0))
    radius = source.number("blob_radius", 1.0, above=0)
    return {
        "fluid": {"viscosity": source.number("eta", 1.0, above=0), "boundary": "wall" if wall else "none"},
        "time": {
            "dt": source.number("dt", 0.0, above=0) if steps else source.number("dt", 0.0, least=0) or 1.0,
            "steps": steps,
            "save_every": check_integer(source.where("n_save"), source.number("n_save", 1), least=1),
            "scheme": _SCHEMES[scheme],
        },
        "solver": {"tolerance": source.number("solver_tolerance", 1e-8, above=0)},
        **_forces(source, wall, radius, own_radii),
        "species": _all_species(source, radius, own_radii),
    }
