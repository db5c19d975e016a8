"""The step-by-step form, for live data."""

from __future__ import annotations

from scpf_torch.parent.filter import ScanFilter
from scpf_torch.workflow.result import Result


class Filter(ScanFilter):
    __doc__ = ScanFilter.__doc__

    def result(self, time_name: str = "time") -> Result:
        """Everything so far, with the parent smoothed unless the option `smooth` is off."""
        return Result(**vars(self._tables(time_name)))
