"""Keep a far cell of an .ods workbook from making its sheet's rectangle huge."""

from __future__ import annotations

import re

# Longer runs of empty rows or cells are cut to these lengths. No table has such a gap inside it.
_MOST_ROWS, _MOST_COLUMNS = 1000, 256
_EMPTY_ROWS = re.compile(
    rb'(number-rows-repeated=")(\d{4,9})("[^<>]*>(?:<table:table-cell[^<>]*/>)*</table:table-row>)'
)
_EMPTY_CELLS = re.compile(
    rb'(<table:table-cell (?![^<>]*office:value)[^<>]*?columns-repeated=")(\d{3,9})("[^<>]*/>)'
)


def without_wide_gaps(xml: bytes) -> bytes:
    """The file's content.xml, in which whatever lies beyond a wide gap has moved closer."""
    xml = _EMPTY_ROWS.sub(lambda found: _shortened(found, _MOST_ROWS), xml)
    return _EMPTY_CELLS.sub(lambda found: _shortened(found, _MOST_COLUMNS), xml)


def _shortened(found: re.Match[bytes], most: int) -> bytes:
    return b"%b%d%b" % (found[1], min(int(found[2]), most), found[3])
