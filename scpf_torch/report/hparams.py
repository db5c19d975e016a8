"""A run's row in TensorBoard's table of runs: the model's numbers, the plan and the options."""

from __future__ import annotations

import json
from collections import ChainMap
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from tensorboard.plugins.hparams.summary_v2 import hparams_pb

from scpf_torch.core.settings import Settings
from scpf_torch.errors import InputError
from scpf_torch.inference.tables import ResultTables
from scpf_torch.io.results import plain
from scpf_torch.model.base import Model
from scpf_torch.model.hooks import Hooks
from scpf_torch.report.events import Fields

# The table opens on five columns: those that differ between the runs first, then by name. So the
# options that are seldom changed get a prefix from the end of the alphabet.
_SELDOM_CHANGED, _OFTEN_CHANGED = "technical/", ("filter", "method", "particles", "seed")
_MOST_ELEMENTS = 6  # a region in three dimensions; a longer array is data and not a setting
_DEEPEST = 3  # as in "clutter.count.mean"
# The attributes of `Model` that say how it is run or read, which the options show already.
_NOT_NUMBERS = {*vars(Hooks), *_OFTEN_CHANGED, "sites", "reduction", "training"}


def trial_name(folder: Path) -> str:
    """The name that tells a run's row from every other. Only its start is shown."""
    folder = folder.resolve()
    return ascii(f"{folder.name} in {folder.parent}")[1:-1]


def checked(hparams: object) -> dict[str, Any]:
    """The argument `hparams` as plain values."""
    if not isinstance(hparams, Mapping) or not all(isinstance(k, str) and k for k in hparams):
        raise InputError(f'hparams takes a dict by name, such as {{"lens": 2}}, not {hparams!r}')
    return plain(hparams)


def of_model(model: Model | None) -> dict[str, Any]:
    """A model's settings, and the numbers among its attributes.

    A model without settings also shows the numbers of its parts, as in "birth.count.mean".
    """
    if model is None:
        return {}
    settings = plain(model.settings) if isinstance(model.settings, Settings) else {}
    own = [x for x in type(model).__mro__ if issubclass(x, Model) and x is not Model]
    attributes = dict(ChainMap(vars(model), *map(vars, own)))  # type: ignore[arg-type]
    attributes |= vars(model).get("_parameters", {})  # where a torch module keeps its own
    if not settings:
        attributes = {"survival": model.survival} | attributes
    shown = {name: x for name, x in attributes.items() if name not in _NOT_NUMBERS}
    return dict(_numbers(shown, "", 1 if settings else _DEEPEST)) | settings


def _numbers(attributes: Mapping[Any, Any], prefix: str, depth: int) -> Iterator[tuple[str, Any]]:
    for name, value in attributes.items():
        if str(name).startswith("_"):
            continue
        if isinstance(value, torch.Tensor | np.ndarray | np.generic):
            if 0 < np.prod(value.shape) <= _MOST_ELEMENTS:
                yield f"{prefix}{name}", plain(value.squeeze())
        elif isinstance(value, int | float | str) or _is_short_list(value):
            yield f"{prefix}{name}", plain(value)
        elif depth > 1 and isinstance(value, Mapping):
            yield from _numbers(value, f"{prefix}{name}.", depth - 1)
        elif depth > 1 and type(value).__module__.startswith(("scpf_torch.", "pyro.distributions")):
            yield from _numbers(getattr(value, "__dict__", {}), f"{prefix}{name}.", depth - 1)


def _is_short_list(value: Any) -> bool:
    is_short = isinstance(value, list | tuple) and 0 < len(value) <= _MOST_ELEMENTS
    return is_short and all(isinstance(x, int | float) for x in value)


def of_run(result: ResultTables) -> dict[str, Any]:
    """The plan that ran, and the options that had an effect under it."""
    options, plan = plain(result.options), result.plan
    unused = ["association_"] if result.options.likelihood != "association" else []
    row = {"estimator": result.estimator}
    if plan is not None:
        options |= {"filter": plan.filter, "particles": plan.particles, "sites": None}
        unused += ["resampl"] * (plan.particles == 1) + ["rank"] * (not plan.gaussian)
        fields = json.loads(plan.to_json())
        row |= {f"plan/site/{name}": site.treatment for name, site in plan.sites.items()}
        for name in fields.keys() - {"filter", "sites", "constants", "warnings"}:
            value = fields[name]
            row[f"plan/{name}"] = ", ".join(map(str, value)) if isinstance(value, list) else value
    return row | of_options({k: x for k, x in options.items() if not k.startswith(tuple(unused))})


def of_options(options: Mapping[str, Any]) -> dict[str, Any]:
    """Options under the names of their columns."""
    return {k if k in _OFTEN_CHANGED else _SELDOM_CHANGED + k: x for k, x in options.items()}


def event(row: Mapping[str, Any], trial: str) -> Fields:
    """The event that enters a row in the table, without its empty values."""
    cells = {
        name: x if isinstance(x, str | int | float) else json.dumps(x)
        for name, x in plain(row).items()
        if x not in (None, "")
    }
    return {"summary": hparams_pb(cells, trial)}
