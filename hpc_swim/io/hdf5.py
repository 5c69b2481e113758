"""HDF5 files that all ranks write, and that appear whole or not at all."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ..errors import InputError
from ..parallel import Comm
from .disk import partial_name, put_in_place, reserve, sync, writing

_METADATA_BYTES = 2**17


def has_parallel_hdf5() -> bool:
    return bool(h5py.get_config().mpi)


def allocate(group: h5py.Group, name: str, shape: tuple[int, ...]) -> None:
    """A dataset of doubles whose place in the file is fixed at once, so that writing it changes no metadata."""
    options = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    options.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    options.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
    h5py.h5d.create(group.id, name.encode(), h5py.h5t.IEEE_F64LE, h5py.h5s.create_simple(shape), options)


def write_rows(comm: Comm, dataset: h5py.Dataset, where: Any, rows: np.ndarray) -> None:
    """Collective where every rank has rows; an empty selection would hang a collective write."""
    if comm.size > 1 and not comm.any(not rows.size or rows.nbytes > 2**30):
        with dataset.collective:
            dataset[where] = rows
    elif rows.size:
        dataset[where] = rows


@contextmanager
def _opened_by_all(comm: Comm, path: Path) -> Iterator[h5py.File]:
    """MPI-IO gets the bare name, from inside the folder: Open MPI crashes on long paths, and ROMIO on colons."""
    if comm.size == 1:
        with h5py.File(path, "r+") as file:
            yield file
        return
    before = Path.cwd()
    os.chdir(path.parent)
    try:
        with h5py.File(path.name, "r+", driver="mpio", comm=comm.mpi) as file:
            yield file
    finally:
        os.chdir(before)


def write_file(
    comm: Comm,
    path: Path,
    size: int,
    lay_out: Callable[[h5py.File], None],
    fill: Callable[[h5py.File], None] | None = None,
    finish: Callable[[Path], None] | None = None,
) -> None:
    """Rank 0 lays out a file of about `size` bytes, and all ranks fill it through MPI-IO. Collective.

    `fill` may run in another working directory. `finish` is called on all ranks with the closed file, just before it
    is renamed to `path`.
    """

    def begin() -> Path:
        with writing(path):
            reserve(partial, size + _METADATA_BYTES)
            with h5py.File(partial, "w") as file:
                lay_out(file)
            reserve(partial, partial.stat().st_size)
        return partial

    partial = partial_name(path)
    try:
        partial = comm.on_root(begin)
        if fill is not None:
            with comm.agreeing(), writing(path), _opened_by_all(comm, partial) as file:
                fill(file)
            with comm.agreeing(), writing(path):
                sync(partial)
        if finish is not None:
            finish(partial)
        with comm.agreeing(), writing(path):
            if comm.is_root:
                put_in_place(partial, path)
    finally:
        if comm.is_root:
            with suppress(OSError):
                partial.unlink(missing_ok=True)


def stamp(group: h5py.Group, kind: str, version: int) -> None:
    group.attrs["format"] = f"hpc-swim {kind}"
    group.attrs["format_version"] = version


def open_stamped(path: Path, kind: str, newest: int) -> h5py.File:
    """Open one of our files for reading, if this release knows its format."""
    if not path.is_file():
        raise InputError(f"{path} does not exist; give the path of an hpc-swim {kind}")
    try:
        file = h5py.File(path, "r")
    except OSError as error:
        raise InputError(f"{path} is damaged, or is not an hpc-swim {kind}: {error}") from None
    found, version = file.attrs.get("format"), file.attrs.get("format_version", 0)
    if found != f"hpc-swim {kind}" or version > newest:
        file.close()
        if found != f"hpc-swim {kind}":
            raise InputError(f"{path} is not an hpc-swim {kind}")
        raise InputError(
            f"{path} has format version {version}, and this release reads up to {newest}; upgrade hpc-swim"
        )
    return file
