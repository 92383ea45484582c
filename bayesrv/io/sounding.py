"""The columns of a sounding as people save it, and what their headings and units say."""

import csv
import os
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np
import xarray as xr
from scipy.constants import foot

from bayesrv.errors import BayesrvError
from bayesrv.io.locks import LOCK

# A heading names a role if one of its words matches. The first role that does is taken.
_ROLES = {
    None: r"gusts?|vertical|ascent|std|sd|error|qc|flag|max|shear|pressure"
    r"|dew|dewpoint|potential|virtual|wet|equivalent",
    "temperature": r"temperature?|temp|tmp[ck]?|tdry|tair",
    "u": r"u|u(?:wind|wnd|comp|component|grd)|eastward|zonal",
    "v": r"v|v(?:wind|wnd|comp|component|grd)|northward|meridional",
    "direction": r"(?:w|wind)?(?:dir|direction|richtung)|drct|wd|dd|ddd|heading",
    "speed": r"(?:w|wind)?(?:spd|speed|geschwindigkeit)|sknt|sped|ws|ff|fff|velocity|vitesse",
    "height": r"z|h|alt|altitude|(?:geo)?height|hgh?t|gph|elevation|h(?:ö|oe)he|a?msl|agl",
}
_HEIGHTS = {r"km|kilomet(er|re)s?": 1e3, r"ft|feet": foot, r"kft": 1e3 * foot, r"dam": 10.0}
_HEIGHTS |= {r"m|gpm|masl|magl|met(er|re)s?": 1.0}
_COMPASS = "N NNE NE ENE E ESE SE SSE S SSW SW WSW W WNW NW NNW"
_MISSING = (-9999.0, -999.0, -999.9, -99999.0, -32768.0, -8888.0, 99999.0)
_NO_VALUE = r"[-/*?.\N{EN DASH}\N{EM DASH}]*|<?na>?|n/a|nan|null|none|m|mm|missing|vrb|variable"
_FULL_WIDTH = {code + 0xFEE0: code for code in range(0x21, 0x7F)} | {0x3000: 0x20, 0x2212: 0x2D}
_EITHER = r"[-+]?[1-9]\d{0,2}[.,]\d{3}"
"""A number whose one mark may part thousands or decimals."""
_HIGHEST = 50e3
"""Metres that no balloon passes."""
_T = TypeVar("_T")


class _NoTable(Exception):
    """The source holds nothing that looks like a table."""


class Column(NamedTuple):
    heading: str
    """With its unit, if it has one."""
    values: np.ndarray
    """Numbers, or text that is yet to be read."""
    places: Sequence[str] = ()
    """Where each cell of text stands, such as "line 3"."""


def read_sounding(
    source: Any, name: str, expected: str, interpret: Callable[[list[Column]], _T]
) -> _T:
    """What `interpret` makes of the columns of a file or a table.

    An error names the file, or else `name`. `expected` is what it says if no table is found.
    """
    is_path = isinstance(source, str | os.PathLike)
    named = source if is_path else name
    try:
        return interpret(_file_columns(Path(source)) if is_path else _columns(source))
    except OSError as error:
        raise BayesrvError(f"{source}: {error.strerror or error}") from error
    except _NoTable as error:
        raise BayesrvError(f"{named}: {expected}") from error
    except BayesrvError as error:
        raise BayesrvError(f"{named}: {error}") from error


def _columns(table: Any) -> list[Column]:
    """The columns of a Dataset, a DataFrame, a dict or an array."""
    try:
        if isinstance(table, xr.Dataset):
            return [
                Column(f"{name} ({item.attrs.get('units', '')})", item.values.astype(float))
                for name, item in table.squeeze().variables.items()
                if item.ndim == 1 and item.dtype.kind in "iuf"
            ]
        if hasattr(table, "keys") and any(role_of(str(key)) for key in table):
            return [_listed(str(key), table[key]) for key in table]
        rows: np.ndarray = np.atleast_2d(np.ma.filled(np.ma.asarray(table, float), np.nan))
    except (TypeError, ValueError) as error:
        raise _NoTable from error
    if rows.ndim != 2:
        raise _NoTable
    return [Column("", column) for column in rows.T]


def _listed(heading: str, cells: Any) -> Column:
    if np.asarray(cells).dtype.kind in "iuf":
        return Column(heading, np.ma.filled(np.ma.asarray(cells, float), np.nan))
    text = [str(cell).translate(_FULL_WIDTH).strip() for cell in cells]
    return Column(heading, np.array(text, str), [f"row {k + 1}" for k in range(len(text))])


def _file_columns(path: Path) -> list[Column]:
    raw = path.read_bytes()
    if raw.startswith((b"CDF", b"\x89HDF")):
        with LOCK:
            return _columns(xr.load_dataset(path, engine="netcdf4", decode_times=False))
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise BayesrvError("is a workbook or an archive; save the sounding as CSV")
    text = _decoded(raw).translate(_FULL_WIDTH).splitlines()
    places = [f"line {k + 1}" for k, line in enumerate(text) if re.search(r"\w", line)]
    lines = [line for line in text if re.search(r"\w", line)]
    separator = _separator(lines)
    # Headings may stand in a comment.
    rows = [_cells(re.sub(r"^\s*[#%!]+", "", line).partition("#")[0], separator) for line in lines]
    # A remark is a comment, or a line such as "Station latitude: 35.18".
    remark = r"\s*[#%!]" + ("" if separator else r"|[^#]*[^\W\d]\s*[:=]\s")
    is_remark = [bool(re.match(remark, line)) for line in lines]
    is_data = [_is_data(row) and not skip for row, skip in zip(rows, is_remark, strict=True)]
    named = [i for i, row in enumerate(rows) if not is_data[i] and _names_columns(row)]
    if named:
        top = named[-1] if any(is_data[named[-1] :]) else named[0]
    elif any(is_data):
        top = is_data.index(True) - 1
    else:
        raise _NoTable
    # A row as wide as the table belongs to it if it has any number but the unit "1".
    full = len(rows[top if named else top + 1])
    body = [
        i
        for i in range(top + 1, len(rows))
        if is_data[i]
        or (
            len(rows[i]) == full
            and not is_remark[i]
            and any(re.match(r"[-+]?\d", cell) and cell != "1" for cell in rows[i])
        )
    ]
    if not body:
        raise BayesrvError("has headings but no rows")
    width = max(len(rows[i]) for i in body)
    headed = named or (top >= 0 and len(rows[top]) == width and not lines[top].startswith("#"))
    headings = list(rows[top]) if headed else [""] * width
    if headed and body[0] > top + 1:
        units = rows[top + 1] if separator else _aligned(lines[top + 1], lines[top], len(headings))
        headings = [f"{name} ({unit})" for name, unit in zip(headings, units + [""] * width)]  # noqa: B905
    for i in body:
        if headed and not separator:
            rows[i] = _aligned(lines[i].partition("#")[0], lines[top], len(headings))
        if any(rows[i][len(headings) :]) or not any(rows[i]):
            fault = "more columns than headings" if any(rows[i]) else "cells under no heading"
            raise BayesrvError(
                f"{places[i]} has {fault}: {lines[i].strip()[:80]!r}; give it one cell for each "
                "heading, with nothing between the thousands"
            )
    table = np.array([(rows[i] + [""] * len(headings))[: len(headings)] for i in body], str)
    return [
        Column(heading, cells, [places[i] for i in body])
        for k, (heading, cells) in enumerate(zip(headings, table.T, strict=True))
        if heading or any(cells) or k < 3 == len(headings)
    ]


def _decoded(raw: bytes) -> str:
    if raw.startswith((b"\xff\xfe", b"\xfe\xff")):
        return raw.decode("utf-16", "replace")
    if b"\0" in raw[:2]:
        return raw.decode("utf-16-le" if raw[0] else "utf-16-be", "replace")
    try:
        return raw.decode("utf-8-sig")
    except UnicodeDecodeError:
        return raw.decode("cp1252", "replace")


def _separator(lines: Sequence[str]) -> str:
    """What parts the cells in most rows of numbers; empty for white space."""
    uncommented = [line.partition("#")[0] for line in lines]

    def count(separator: str) -> tuple[int, bool, int]:
        rows = [_cells(line, separator) for line in uncommented]
        widths = [len(row) for row in rows if _is_data(row)]
        # A table of heights and temperatures has only two columns.
        return sum(n > 2 for n in widths), any(map(_names_columns, rows[:30])), len(widths)

    return max((";", "\t", "|", ",", ""), key=count)


def _cells(line: str, separator: str) -> list[str]:
    if separator:
        try:
            row = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
        except csv.Error:
            return []
        return [cell.strip() for cell in row]
    # A unit in brackets belongs to the heading before it, and so does the word "wind" after it.
    cell = r'"[^"]*"|(?:wind )?[^\s(\[]*(?:\s*[(\[][^)\]]*[)\]])|(?:wind )?\S+'
    words = re.findall(cell, line, re.IGNORECASE)
    is_units = line.lstrip()[:1] in ("(", "[")
    return line.split() if is_units else [word.strip().strip('"') for word in words]


def _aligned(line: str, headings: str, n_columns: int) -> list[str]:
    """The cells of a row. If some are blank, the others go under the headings that end nearest."""
    cells = _cells(line, "")
    ends = np.array([word.end() for word in re.finditer(r"\S+", headings)])
    if len(cells) == n_columns:
        return cells
    row = [""] * n_columns
    for word in re.finditer(r"\S+", line) if ends.size == n_columns > len(cells) else ():
        if np.abs(ends - word.end()).min() > 2:
            return [""] * n_columns
        row[np.abs(ends - word.end()).argmin()] = word[0]
    return row


def _number(cell: str, thousands: str = "") -> float:
    """NaN if `cell` is no number. `thousands` are the marks that part them where either could."""
    cell = re.sub(r"(?<=\d)[\s'\N{RIGHT SINGLE QUOTATION MARK}](?=\d{3}(?!\d))", "", cell)
    cell = cell.rstrip("\N{DEGREE SIGN} ")
    either = re.fullmatch(_EITHER, cell)
    for mark, point in (",.", ".,"):
        grouped = re.fullmatch(rf"[-+]?[1-9]\d{{0,2}}([{mark}]\d{{3}})+([{point}]\d*)?", cell)
        if mark in thousands and mark in cell if either else grouped:
            cell = cell.replace(mark, "")
            break
    try:
        return float(cell.replace(",", "."))
    except ValueError:
        return np.nan


def _decimal_marks(cells: Iterable[str]) -> set[str]:
    """The marks that some of the `cells` can only be using for decimals."""
    plain = (cell for cell in cells if not re.fullmatch(_EITHER, cell))
    return {found[1] for cell in plain if (found := re.fullmatch(r"[-+]?\d*([.,])\d+", cell))}


def _thousands(heights: Column, decimal: set[str]) -> str:
    """The marks that part thousands in a column of text, if the table's `decimal` marks allow."""
    cells, marks = heights.values.tolist(), ""
    for mark, other in (",.", ".,"):
        either = [k for k, cell in enumerate(cells) if mark in cell and re.fullmatch(_EITHER, cell)]
        if not either or mark in _decimal_marks(cells):
            continue
        if max(_number(cells[k], mark) for k in either) * _metres(heights.heading) > _HIGHEST:
            continue
        # "500" beside "1,500" is a column of whole numbers.
        whole = any(re.fullmatch(r"\d{2,3}", cell) and int(cell) > 40 for cell in cells)
        if mark in decimal or not (whole or other in decimal):
            cell = cells[either[0]]
            raise BayesrvError(
                f"{heights.places[either[0]]}: the height {cell!r} may be {_number(cell, mark):g} "
                f"or {_number(cell):g}; write it with nothing between the thousands, or name its "
                "unit in the heading if that is km"
            )
        marks += mark
    return marks


def _read(column: Column, role: str, decimal: set[str]) -> Column:
    """`column` as numbers, NaN where it says that there is none."""
    values = column.values
    name = f"the column {column.heading!r}" if column.heading else f"the column of {role}"
    if column.places:
        words = {"CALM": 0.0} if role not in ("height", "temperature") else {}
        if role == "direction":
            words |= {point: 22.5 * k for k, point in enumerate(_COMPASS.split())}
        thousands = _thousands(column, decimal) if role == "height" else "," * (decimal == {"."})
        cells = values.tolist()
        values = np.array([words.get(cell.upper(), _number(cell, thousands)) for cell in cells])
        for k in np.flatnonzero(np.isnan(values)).tolist():
            if not re.fullmatch(_NO_VALUE, cells[k], re.IGNORECASE):
                raise BayesrvError(
                    f"{column.places[k]}: {cells[k][:40]!r} in {name} is not a number; write a "
                    "number alone, or NA if there is none"
                )
    values = np.where(np.isin(values, _MISSING), np.nan, values)
    if np.isnan(values).all():
        otherwise = "" if role == "temperature" else ", or remove it if others give the wind"
        raise BayesrvError(f"{name} is empty; fill it{otherwise}")
    return Column(column.heading, values)


def _is_data(row: Sequence[str]) -> bool:
    numeric = sum(np.isfinite(_number(cell)) for cell in row)
    return numeric >= 2 and 2 * numeric >= sum(map(bool, row)) - 1


def words_of(heading: str) -> list[str]:
    return re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z])", " ", heading).lower())


def role_of(heading: str) -> str | None:
    words = words_of(re.sub(r"(?<=\S)\s*[(\[].*|[a-z]*/\s*(h|s|hr|sec)\b|km_?h\b", "", heading))
    for role, pattern in _ROLES.items():
        if any(re.fullmatch(pattern, word) for word in words):
            return role
    return "temperature" if words in (["t"], ["t", "c"], ["t", "k"], ["ta"]) else None


def _names_columns(row: Sequence[str]) -> bool:
    roles = {role_of(cell) for cell in row}
    pairs = {"u", "v"}, {"direction", "speed"}, {"height", "temperature"}
    return any(pair <= roles for pair in pairs)


def units_of(heading: str) -> Iterator[str]:
    """What may be the unit in a heading: that in brackets, then each of its endings."""
    yield from re.findall(r"[(\[]([^)\]]+)[)\]]", heading)
    bare = re.sub(r"[(\[)\]]", " ", heading).strip()
    yield from (bare[gap.end() :] for gap in re.finditer(r"[\s_,/]+", bare))


def _metres(heading: str) -> float:
    """In the unit of a height."""
    words = words_of(heading)
    return next((x for u, x in _HEIGHTS.items() if any(re.fullmatch(u, w) for w in words)), 1.0)


def height_of(column: Column, ground: float) -> np.ndarray:
    words = words_of(column.heading)
    if {"hpa", "mb", "mbar", "pa"} & set(words):
        raise BayesrvError(f"the column {column.heading!r} is a pressure, not a height")
    is_local = bool({"agl", "magl", "arl", "ground", "radar"} & set(words))
    return column.values * _metres(column.heading) - (0.0 if is_local else ground)


def numbers_of(chosen: dict[str, Column], columns: Sequence[Column]) -> dict[str, Column]:
    """The `chosen` columns, by role, as numbers. All `columns` tell which mark is the decimal."""
    decimal = _decimal_marks(cell for c in columns if c.places for cell in c.values)
    found = {role: _read(column, role, decimal) for role, column in chosen.items()}
    if len({column.values.size for column in found.values()}) > 1:
        raise BayesrvError("its columns differ in length")
    return found


def headings_of(columns: Sequence[Column]) -> str:
    """What a message says that a table has."""
    held = ", ".join(repr(column.heading) for column in columns if column.heading)
    return held or f"{len(columns)} unnamed columns"
