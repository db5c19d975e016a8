"""A run's tables, with the ways to look at them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from scpf_torch.core.scans import Scan
from scpf_torch.parent.model import Model
from scpf_torch.parent.tables import ResultTables

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Result(ResultTables):
    __doc__ = ResultTables.__doc__

    def plot(self, scans: Sequence[Scan] | None = None, model: Model | None = None) -> Figure:
        """The figures of `report.html` as one Matplotlib figure, which a notebook shows.

        With the run's scans it has the detections, and with its model their correction too.
        """
        from scpf_torch.report.figures import overview, sections  # Matplotlib is slow to import
        from scpf_torch.report.view import View

        return overview(sections(View.of(self, scans, model)))
