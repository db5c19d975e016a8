"""Going on from a checkpoint that an earlier release began.

What a model estimates from its recording changes from release to release, if only in the last
digits, and so do defaults. The rest of such a run takes the values with which it began.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import chain
from typing import TYPE_CHECKING, Any

from scpf_torch.core.scans import Recording, Scan
from scpf_torch.core.settings import Settings

if TYPE_CHECKING:
    from scpf_torch.inference.filter import ScanFilter
    from scpf_torch.model.base import Model

# A run that was begun in format 1 has this in its identity, through any later saves.
BEGUN_IN = "begun in format"
# The options whose defaults a model may have changed since format 1.
_KEPT_OPTIONS = ("method", "filter", "gate", "prune", "merge", "max_components")


def model_as_then(
    model: Model, scans: Sequence[Scan], then: Mapping[str, Any], now: Mapping[str, Any]
) -> Model:
    """The model with the earlier values of the settings that its user left out.

    `then` and `now` are the settings of the checkpoint and of the model, as plain values.
    """
    if not isinstance(model.settings, Settings) or not isinstance(scans, Recording):
        return model
    given = model.given_settings if isinstance(model.given_settings, Settings) else model.settings
    fields = type(model.settings).model_fields
    left_out = [name for name in fields if name not in given.model_fields_set]
    changed = {name: then[name] for name in left_out if name in then and then[name] != now[name]}
    if not changed:
        return model
    # A setting that did not exist then has the default under which the others keep their meaning.
    for name in left_out:
        if name not in then and isinstance(fields[name].default, float):
            changed[name] = fields[name].default
    settings = model.settings.replace(**changed)
    rebuilt = model.rebuilt(settings, scans)
    rebuilt.settings, rebuilt.given_settings = rebuilt.settings or settings, given
    return rebuilt


def reopen_as_first_release(tracker: ScanFilter, settled: dict[str, Any]) -> None:
    """Give the filter the options in a checkpoint of format 1.

    The settings in a model's `revised_defaults` may differ, so they are taken out of `settled`.
    """
    model = tracker.model
    model.as_released()
    tracker.reopen(**{name: settled[name] for name in _KEPT_OPTIONS if name in settled})
    for name in chain(*(getattr(x, "revised_defaults", ()) for x in (model, model.settings))):
        settled.pop(name, None)
