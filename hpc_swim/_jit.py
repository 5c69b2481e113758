"""Numba compilation, with a disk cache that many ranks can share."""

import contextlib
import fcntl
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import FunctionCache
from numba.extending import intrinsic

Function = TypeVar("Function", bound=Callable[..., Any])


class _SharedCache(FunctionCache):
    """Numba numbers its cache files by reading an index, so two writers at once could swap their code.

    Entries are keyed by CPU model already, so mixed nodes may share the folder.
    """

    def save_overload(self, signature: Any, data: Any) -> None:
        with contextlib.suppress(OSError):  # a full or read-only disk only costs a compilation
            Path(self.cache_path).mkdir(parents=True, exist_ok=True)
            with (Path(self.cache_path) / "numba.lock").open("w") as lock:
                fcntl.lockf(lock, fcntl.LOCK_EX)
                super().save_overload(signature, data)


def jit(function: Function) -> Function:
    """Compile on first use. The cache notices edits to the function's own file only: keep its helpers there."""
    compiled: Any = numba.njit(function, fastmath=True, error_model="numpy")
    with contextlib.suppress(RuntimeError):  # no writable cache folder
        compiled._cache = _SharedCache(function)
    return cast(Function, compiled)


@intrinsic
def _attribute(_context: Any, text: Any) -> Any:
    if not isinstance(text, numba.types.StringLiteral):
        return None

    def generate(context: Any, builder: Any, _signature: Any, _arguments: Any) -> Any:
        set.add(builder.function.attributes, text.literal_value)  # llvmlite's own add() knows too few attributes
        return context.get_dummy_value()

    return numba.types.none(text), generate


llvm_attribute = cast(Callable[[str], None], _attribute)
"""Inside a compiled function: give that function an LLVM attribute."""
