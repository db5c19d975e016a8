"""What `--resume` compares."""

from __future__ import annotations

from typing import Any

from scpf_torch import __version__
from scpf_torch.cli.models import model_file
from scpf_torch.cli.problem import Problem
from scpf_torch.io.results import checkpoint as checkpoints
from scpf_torch.io.results.files import all_settings
from scpf_torch.io.tables.table import Table

CHECKPOINT = "checkpoint.npz"


def identity(problem: Problem, table: Table) -> dict[str, Any]:
    """What must not change between a run and its resumption. Files count by their contents."""
    file, wanted = model_file(problem.request.model)
    model = problem.request.model if file is None else checkpoints.digest(file) | {"class": wanted}
    values = checkpoints.identify(all_settings(problem.settings, problem.options), problem.settings)
    # A model may estimate a setting that is left out, so that is not the same as its default.
    named = {"settings given": sorted(problem.settings.model_fields_set)}
    own = {"input": {"sha256": table.fingerprint}, "model": model}
    return own | values | named | {checkpoints.BEGUN_BY: __version__}
