"""Files that appear whole or not at all, and a disk's failures as clear errors."""

import errno
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ..errors import RunError

PARTIAL = ".partial"  # marks files that are still being written


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn the failures of a disk into a RunError."""
    try:
        yield
    except RunError:
        raise
    except (OSError, RuntimeError) as error:
        cause = os.strerror(error.errno) if isinstance(error, OSError) and error.errno else str(error)
        raise RunError(f"cannot write {path}: {cause}. Check the free disk space and your quota") from None


def reserve(path: Path, size: int) -> None:
    """HDF5 and MPI-IO do not recover from a full disk, so the space is claimed before they need it."""
    with path.open("ab") as file:
        try:
            os.posix_fallocate(file.fileno(), 0, size)
        except AttributeError:
            pass
        except OSError as error:
            if error.errno not in (errno.EINVAL, errno.ENOSYS, errno.EOPNOTSUPP):  # the file system has no such call
                raise


def sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def put_in_place(partial: Path, path: Path) -> None:
    sync(partial)
    partial.replace(path)
    with suppress(OSError):  # not every file system can sync a folder
        sync(path.parent)


def partial_name(path: Path) -> Path:
    return path.with_name(f".{uuid.uuid4().hex[:8]}{PARTIAL}")


def write_text(path: Path, text: str) -> None:
    partial = partial_name(path)
    with writing(path):
        try:
            partial.write_text(text, encoding="utf-8", errors="surrogateescape")
            put_in_place(partial, path)
        finally:
            partial.unlink(missing_ok=True)
