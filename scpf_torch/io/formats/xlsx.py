"""What the workbook library does not tell of an .xlsx file, from a look at its XML.

The library holds a sheet as a full rectangle, so a single cell in a far corner would take hundreds
of gigabytes. And it gives a formula that has no stored value as an empty cell.
"""

from __future__ import annotations

import re
import zipfile
from dataclasses import dataclass, field
from itertools import pairwise
from typing import TypeAlias
from xml.etree import ElementTree

from openpyxl.utils import column_index_from_string, get_column_letter

Cell: TypeAlias = tuple[int, int]
"""A row and a column, each from 1."""

# A cell is far beyond this many empty rows or columns. A few such cells are strays.
_ROW_GAP, _COLUMN_GAP, _MOST_STRAYS = 1000, 50, 100
_START = rb"<(?:\w+:)?c\s[^<>]*?\br=[\"']"
_NOT_EMPTY = rb"[\"'][^<>]*(?<!/)>"
_ROWS = re.compile(_START + rb"[A-Z]+(\d+)" + _NOT_EMPTY)
_COLUMNS = re.compile(_START + rb"([A-Z]+)\d+" + _NOT_EMPTY)
_CELL = re.compile(_START + rb"([A-Z]+)(\d+)" + _NOT_EMPTY + rb"(.*?)</(?:\w+:)?c>", re.DOTALL)
_FORMULA, _VALUE = re.compile(rb"<(?:\w+:)?f[\s/>]"), re.compile(rb"<(?:\w+:)?(v>[^<]|is>)")


@dataclass
class Survey:
    """A sheet's far cells, and its formulas that have no stored value."""

    strays: list[Cell] = field(default_factory=list)
    uncalculated: list[Cell] = field(default_factory=list)
    area: int = 0


def name_of(cell: Cell) -> str:
    """A cell's name, such as "B7"."""
    return f"{get_column_letter(cell[1])}{cell[0]}"


def survey(archive: zipfile.ZipFile) -> tuple[dict[str, bytes], dict[str, Survey]]:
    """The members that change when stray cells are removed, and each sheet's survey by title."""
    surveys, changed = {}, {}
    for title, member in _members(archive).items():
        xml, surveys[title] = _survey(archive.read(member))
        if surveys[title].strays:
            changed[member] = xml
    return changed, surveys


def _members(archive: zipfile.ZipFile) -> dict[str, str]:
    """Each sheet's file in the archive, by its title."""
    links, book = (
        ElementTree.fromstring(archive.read(name))
        for name in ("xl/_rels/workbook.xml.rels", "xl/workbook.xml")
    )
    targets = {link.get("Id"): link.get("Target", "") for link in links}
    members = {}
    for sheet in book.findall(".//{*}sheet"):
        target = next((targets.get(x, "") for k, x in sheet.items() if k.endswith("}id")), "")
        member = target[1:] if target.startswith("/") else f"xl/{target}"
        if member in archive.namelist():
            members[sheet.get("name", "")] = member
    return members


def _survey(xml: bytes) -> tuple[bytes, Survey]:
    rows = sorted(map(int, set(_ROWS.findall(xml))))
    columns = sorted(column_index_from_string(x.decode()) for x in set(_COLUMNS.findall(xml)))
    if not rows:
        return xml, Survey()
    found = Survey(area=rows[-1] * columns[-1])
    last_row, last_column = _before_gap(rows, _ROW_GAP), _before_gap(columns, _COLUMN_GAP)
    if last_row * last_column == found.area and not _FORMULA.search(xml):
        return xml, found
    far, near = [], 0
    for match in _CELL.finditer(xml):
        cell = int(match[2]), column_index_from_string(match[1].decode())
        if cell[0] > last_row or cell[1] > last_column:
            far.append((cell, match.span()))
            continue
        near += 1
        is_text = re.search(rb"\bt=.str\b", match[0])  # a formula may have given an empty text
        if _FORMULA.search(match[3]) and not _VALUE.search(match[3]) and not is_text:
            found.uncalculated.append(cell)
    if not far or len(far) > min(_MOST_STRAYS, near):
        return xml, found
    found.strays, found.area = [cell for cell, _ in far], last_row * last_column
    edges = [0, *(edge for _, span in far for edge in span), len(xml)]
    return b"".join(xml[a:b] for a, b in zip(edges[::2], edges[1::2], strict=True)), found


def _before_gap(places: list[int], gap: int) -> int:
    """The last of some rising rows or columns before the first wide gap."""
    return next((one for one, other in pairwise(places) if other - one > gap), places[-1])
