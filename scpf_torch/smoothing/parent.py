"""The smoother that every run with a history gets: the parent's path, given all the scans."""

from __future__ import annotations

from scpf_torch.checks.table import AnyResult
from scpf_torch.smoothing.interface import Smoother
from scpf_torch.smoothing.run import Run


class ParentPaths(Smoother):
    """Fills `parent` and `paths`, unless an earlier stage has already."""

    by_default = before_checks = True

    def run(self, run: Run, result: AnyResult) -> AnyResult:
        return result.with_paths(result.paths or run.paths)
