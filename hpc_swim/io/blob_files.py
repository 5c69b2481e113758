"""The plain-text files that RigidMultiblobsWall's users have: .vertex, .clones, .slip, shell flows and velocities."""

from pathlib import Path

import numpy as np

from ..bodies import Body
from ..errors import InputError, warn
from .disk import write_text
from .text import Row, as_table, read_rows


def _without_count(path: Path, rows: list[Row], least_width: int, surplus: bool = False) -> list[Row]:
    """The rows after the count line, if there is one. With `surplus`, rows beyond the count are left out."""
    first, rest = rows[0], rows[1:]
    count = first.values[0]
    if len(first.values) < least_width:
        if count < 0 or not count.is_integer():
            return rows  # a broken row, which the caller reports
        if len(rest) > count and (surplus or (least_width == 7 and len(rest[int(count)].values) == 1)):
            warn(f"{path} has more rows or frames than its count of {count:.0f}; those after it are left out")
            rest = rest[: int(count)]
        if count != len(rest):
            raise InputError(
                f"{path}, line {first.line}: the count is {count:.0f}, but {len(rest)} rows follow; correct one "
                "or the other"
            )
        return rest
    # A count may be padded to look like data: "72 0.5 0" or "1500 0 0 0 0 0 0".
    if not rest or not first.starts_whole:
        return rows
    if least_width == 7 and not any(first.values[3:7]):
        counted = count == len(rest) or (count > 1 and not any(first.values[1:]))
        return _without_count(path, [Row(first.line, [count], True), *rest], least_width, surplus) if counted else rows
    if count != len(rest) or least_width == 7:
        return rows
    if len(first.values) != len(rest[0].values) or count > 3 * max(abs(value) for row in rest for value in row.values):
        return rest
    raise InputError(
        f"{path}, line {first.line}: this may be a count of {len(rest)} rows, or a row itself. "
        "Put the count alone on the first line"
    )


def _counted(path: Path, widths: range, layout: str, surplus: bool = False) -> tuple[np.ndarray, list[Row]]:
    rows = _without_count(path, read_rows(path), widths[0], surplus)
    if not rows:
        raise InputError(f"{path} is empty: it has a count of 0 and no rows")
    return as_table(path, rows, widths, layout), rows


def read_vertex(path: Path) -> np.ndarray:
    table, rows = _counted(path, range(3, 5), "x y z, or x y z radius")
    if table.shape[1] == 4 and table[:, 3].min() <= 0:
        raise InputError(
            f"{path}, line {rows[table[:, 3].argmin()].line}: the radius {table[:, 3].min():g} must be positive"
        )
    _, firsts, same = np.unique(table[:, :3] + 0.0, axis=0, return_index=True, return_inverse=True)
    for index in np.flatnonzero(firsts[same.ravel()] != np.arange(len(table)))[:1]:
        original = rows[firsts[same.ravel()[index]]].line
        raise InputError(
            f"{path}, line {rows[index].line}: this blob is a duplicate of the one on line {original}; remove one"
        )
    return table


def read_clones(path: Path, surplus: bool = False) -> np.ndarray:
    """Poses (n, 7). Columns after the seventh are ignored."""
    table, rows = _counted(path, range(7, 100), "x y z qs qx qy qz", surplus)
    for index in np.flatnonzero(np.linalg.norm(table[:, 3:7], axis=1) < 1e-12)[:1]:
        raise InputError(f"{path}, line {rows[index].line}: the quaternion is zero; write 1 0 0 0 for no rotation")
    return table[:, :7]


def read_slip(path: Path) -> np.ndarray:
    """Columns after the third are ignored."""
    return _counted(path, range(3, 100), "ux uy uz")[0][:, :3]


def read_points(path: Path) -> np.ndarray:
    return _counted(path, range(3, 100), "x y z")[0][:, :3]


def read_shell_flow(path: Path) -> tuple[np.ndarray, np.ndarray]:
    """Points and velocities. The weights, if present, are not needed."""
    table = _counted(path, range(6, 8), "x y z weight vx vy vz, or x y z vx vy vz")[0]
    return table[:, :3], table[:, -3:]


def read_velocity(path: Path) -> np.ndarray:
    """The first row, which is the head's where a file lists several bodies."""
    rows = read_rows(path)
    if all(len(row.values) == 1 for row in rows) and len(rows) in (3, 6):
        return np.array([row.values[0] for row in rows])
    rows = _without_count(path, rows, 3) if len(rows[0].values) < 3 else rows
    if not rows or len(rows[0].values) not in (3, 6):
        raise InputError(f"{path}: the first row must be ux uy uz wx wy wz")
    if len(rows) > 1:
        warn(f"{path} has {len(rows)} rows; the first is used")
    return np.array(rows[0].values)


def format_table(table: np.ndarray, counted: bool = True) -> str:
    return f"{len(table)}\n" * counted + "".join(" ".join(map(repr, row)) + "\n" for row in table.tolist())


def write_vertex(path: Path, body: Body) -> None:
    """With the radii as a fourth column."""
    write_text(path, format_table(np.column_stack([body.blobs, body.radii])))
