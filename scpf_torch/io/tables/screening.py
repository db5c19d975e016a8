"""Leave out rows that are not detections, with a note that counts them and names the first."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from scpf_torch.core.outliers import isolated, misplaced
from scpf_torch.errors import InputError
from scpf_torch.io.tables.sheet import Floats, Mask, Sheet, counted

# A stray time lies beyond a gap of this many times the recording's length.
STRAY_LENGTHS = 10.0
STRAY_FRAMES = 1000  # a shorter gap costs little, whatever it is
STRAY_SHARE = 0.01  # more rows than this are a part of the recording


class Screen:
    """Keeps track of which rows of a sheet are used.

    Attributes:
        kept: (R,) whether each row is still used.
    """

    def __init__(self, sheet: Sheet, count: int) -> None:
        self.sheet, self.kept = sheet, np.ones(count, dtype=bool)

    def leave_out(self, rows: Mask, reason: str, doubtful: bool = False) -> None:
        """Drop the rows in a mask (R,). If that is `doubtful`, the note is a warning."""
        rows = rows & self.kept
        if not rows.any():
            return
        count, first = counted(int(rows.sum()), "row"), self.sheet.where(int(rows.argmax()))
        self.kept = self.kept & ~rows
        if not self.kept.any():
            raise InputError(f"{self.sheet.label} has no rows but those {reason}")
        text = f"left out {count} {reason}, {'at' if rows.sum() == 1 else 'from'} {first}"
        if doubtful:
            self.sheet.warnings.append(text + "; --as-written keeps every row")
        else:
            self.sheet.notes.append(text)

    def _among_kept(self, found: Mask) -> Mask:
        rows = np.zeros_like(self.kept)
        rows[self.kept] = found
        return rows

    def misplaced(self, points: Floats, axes: Sequence[str]) -> None:
        """Drop the points (R, Z) that are far from the rest, or are placeholders."""
        rows = self._among_kept(misplaced(points if self.kept.all() else points[self.kept]))
        pairs = zip(axes, points[rows.argmax()], strict=True)
        example = ", ".join(f"{axis} = {value:.6g}" for axis, value in pairs)
        self.leave_out(rows, f"far from the rest or with a placeholder ({example})", doubtful=True)

    def strays(self, times: Floats, name: str) -> None:
        """Drop the few rows whose frames or times (R,) lie far from all the others."""
        least = STRAY_FRAMES if name == "frame" else 0
        rows = self._among_kept(isolated(times[self.kept], STRAY_LENGTHS, least))
        if rows.sum() <= max(1, STRAY_SHARE * self.kept.sum()):
            self.leave_out(rows, f"with a stray {name} ({times[rows.argmax()]:.15g})", True)
