"""What a workflow asks of a model, apart from what the model says about the world."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import wraps
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
import torch
from numpy.typing import NDArray

from scpf_torch.core import settings
from scpf_torch.core.axes import matched
from scpf_torch.core.scans import Recording, Scan
from scpf_torch.model.options import Options


def _on_matched_axes(build: Callable[..., Any]) -> Callable[..., Any]:
    """A `build` that gets the recording with its axes in the order in which `infer` takes them."""

    @wraps(build)
    def matching(cls: Any, settings: Any, recording: Any, *more: Any, **named: Any) -> Any:
        if not isinstance(recording, Recording):
            return build(cls, settings, recording, *more, **named)
        recording = matched(recording, cls)
        model = build(cls, settings, recording, *more, **named)
        # A model that names no axes shows only once it is built that it measures a range first.
        again = matched(recording, model)
        if again is not recording:
            model = build(cls, settings, again, *more, **named)
        if isinstance(model, Hooks):
            model.given_settings = settings
        return model

    return matching


class Hooks:
    """The base of `Model`: how it is built from settings, and its work before and after a run.

    Each has a default, so a model that is only passed to `infer` needs none of them.

    Attributes:
        Settings: The class of the model's settings, whose fields `scpf run --set` accepts.
        settings: The settings that `build` settled on, to be saved with the results.
        given_settings: Those that an override of `build` was given, before it filled in the rest.
        axes: The coordinates that `scpf run` reads, in the order of the model's detections.
        optional_axes: Further coordinates that it reads if the input has them.
        needs_sensor: Whether each row must name its sensor.
        optional_columns: Other columns that it reads into `Scan.extras`, where the input has them.
        other_axes: What it reads in place of `axes`, where the input lacks those.
        asynchronous: Whether each object reports at its own times, so that the reader need not
            warn of rows that form no scans.
    """

    Settings: ClassVar[type[settings.Settings]] = settings.Settings
    axes: ClassVar[tuple[str, ...]] = ("x", "y")
    optional_axes: ClassVar[tuple[str, ...]] = ()
    optional_columns: ClassVar[tuple[str, ...]] = ()
    other_axes: ClassVar[tuple[tuple[str, ...], ...]] = ()
    asynchronous: ClassVar[bool] = False
    needs_sensor: ClassVar[bool] = False
    settings: Any = None
    given_settings: Any = None

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        if isinstance(own := vars(cls).get("build"), classmethod):
            cls.build = classmethod(_on_matched_axes(own.__func__))  # type: ignore

    @classmethod
    def build(cls, settings: Any, recording: Recording) -> Self:
        """The model that `scpf run` uses: by default `cls(settings)`, or `cls()` without any.

        An override gets the recording with its axes in the order of `axes`.
        """
        model = cls(settings) if cls.Settings.model_fields else cls()  # type: ignore[call-arg]
        model.settings = model.settings or settings
        return model

    def rebuilt(self, settings: Any, recording: Recording) -> Self:
        """The model at other settings, for `fit`. Override it to keep what `build` worked out."""
        return self.build(settings, recording)

    @classmethod
    def example(cls, settings: Any, scans: int) -> tuple[Self, Sequence[Scan]]:
        """The model that `scpf simulate` draws from, and the empty scans to fill."""
        blank = [Scan(time, torch.zeros(0, len(cls.axes))) for time in range(scans)]
        return cls.build(settings, Recording.from_scans(blank, cls.axes)), blank

    def as_released(self) -> None:
        """Undo what has changed in the model since checkpoint format 1, to resume such a run."""

    def side_tables(self, scans: Sequence[Scan]) -> Mapping[str, pd.DataFrame | str]:
        """What `scpf simulate` writes besides detections, by the setting that names each file.

        A table becomes a CSV file, and text a TOML file.
        """
        return {}

    def prepare(self, scans: Sequence[Scan], options: Options) -> Sequence[Scan]:
        """The scans that `infer` filters. Override it to attach controls or to pool scans."""
        return scans

    def refine(self, result: Any, scans: Sequence[Scan]) -> Any:
        """The `Result` that `infer` returns, from the filter's own and the scans as given."""
        return result

    def correct(self, recording: Recording, result: Any) -> NDArray[np.float64] | None:
        """(R, Z) the recording's points without the parent's effect, if that has a meaning."""
        return None
