"""A TensorBoard run for each run of a study."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
from torch.utils.tensorboard import SummaryWriter

from experiments.paper.scenes import Floats
from scpf_torch.evaluation.job_store import fingerprint

CURVES = ("error", "bound", "count", "true_count", "effective_size")
MEANS = ("error", "bound", "covered", "seconds")


def log_run(folder: Path, settings: dict[str, Any], columns: dict[str, Floats]) -> None:
    """Log the curves, and the settings as hparams. A log of other results is replaced."""
    done = folder / f"{fingerprint([settings, columns])[:20]}.done"
    if done.exists():
        return
    for stale in (*folder.glob("events.out.tfevents.*"), *folder.glob("*.done")):
        stale.unlink()
    with SummaryWriter(str(folder), max_queue=1000) as writer:
        for name in CURVES:
            for time, value in zip(columns["time"], columns[name], strict=True):
                if np.isfinite(value):
                    writer.add_scalar(name, value, int(time))
        means = {f"mean/{name}": np.nanmean(columns[name]) for name in MEANS}
        writer.add_hparams(settings, means, run_name=".")
    done.touch()
