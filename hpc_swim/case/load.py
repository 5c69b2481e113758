"""Reading a case of either kind, changing single keys, and writing it as TOML."""

import os
import re
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import tomli_w

from ..dynamics import Case
from ..errors import InputError, suggestion
from ..io.text import read_text, to_number
from .rmw import translate
from .tables import READERS, case_from

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib

# Strings and comments are matched first, so that only bare numbers are rewritten.
_FORTRAN = re.compile(r"""("(?:\\.|[^"\\\n])*"|'[^'\n]*'|\#.*)|(?<![\w.])(\d+\.?\d*[dD][+-]?\d+)(?![\w.])""", re.ASCII)


def parse_toml(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(_FORTRAN.sub(lambda match: match[1] or repr(to_number(match[2])), text))
    except (ValueError, RecursionError) as error:
        line = re.search(r"at line (\d+)", str(error))
        shown = f": {text.split(chr(10))[int(line[1]) - 1].strip()!r:.80}" if line else ""
        raise InputError(
            f"{error}{shown}. Write key = value, with text in quotes and numbers such as 0.5 or 1e-3"
        ) from None


def parse_setting(setting: str) -> tuple[str, Any]:
    """KEY=VALUE, as given to --set. A value that is not valid TOML is text."""
    key, equals, text = setting.partition("=")
    if not equals or "." not in key:
        raise InputError(f"the setting {setting!r} must be written like solver.tolerance=1e-6 or species.0.count=100")
    try:
        (value,) = parse_toml(f"value = {text}").values()
    except ValueError:
        value = text if to_number(text) is None else to_number(text)
    return key.strip(), value


def _override(tables: dict[str, Any], key: str, value: Any) -> None:
    head, _, last = re.sub(r"^species\[(\d+)\]", r"species.\1", key).rpartition(".")
    name, _, which = head.partition(".")
    if name != "species":
        targets = [tables.setdefault(head, {})]
    else:
        species = tables.get("species")
        species = [table for table in species if isinstance(table, dict)] if isinstance(species, list) else []
        targets = [table for table in species if not which or table.get("name") == which]
        targets = targets or [table for number, table in enumerate(species) if str(number) == which]
        if not targets:
            names = [str(table.get("name", number)) for number, table in enumerate(species)]
            raise InputError(f"the setting {key} names no species; {suggestion(which, names)}")
    for table in targets:
        if isinstance(table, dict):
            table[last] = value


@contextmanager
def _blaming(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def read_tables(path: Path, overrides: Mapping[str, Any]) -> dict[str, Any]:
    text = read_text(path)
    with _blaming(path):
        is_toml = path.suffix.lower() == ".toml" or re.search(r"^[ \t]*\[", text, re.MULTILINE)
        tables = parse_toml(text) if is_toml else translate(path, text)
        for key, value in overrides.items():
            _override(tables, key, value)
    return tables


def load_case(path: str | os.PathLike[str], overrides: Mapping[str, Any] | None = None) -> Case:
    """Read a TOML case or a RigidMultiblobsWall input.

    `overrides` replace keys of the case file: {"solver.tolerance": 1e-6, "species.pushers.count": 100}.
    """
    path = Path(path)
    tables = read_tables(path, overrides or {})
    with _blaming(path):
        return case_from(tables, path.parent)


def as_toml(path: Path, overrides: Mapping[str, Any], folder: Path) -> str:
    """The same case, for a file in `folder`."""
    tables = read_tables(path, overrides)
    with _blaming(path):
        case_from(tables, path.parent)

    def moved(value: Any) -> Any:
        if isinstance(value, str):
            return os.path.relpath((path.parent / value).resolve(), folder.resolve())
        return [moved(item) if isinstance(item, str) else item for item in value]

    text = tomli_w.dumps({name: table for name, table in tables.items() if name != "species"})
    for table in tables["species"]:
        entries = {key: moved(value) if key in READERS else value for key, value in table.items()}
        text += "\n" + re.sub(
            r"^\[\[joints\]\]$", "[[species.joints]]", "[[species]]\n" + tomli_w.dumps(entries), flags=re.MULTILINE
        )
    return text
