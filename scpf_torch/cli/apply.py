"""`scpf apply`: correct other files by a finished run."""

from __future__ import annotations

import inspect
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from scpf_torch.cli.batch import folders_for
from scpf_torch.cli.console import complain, doing, say
from scpf_torch.cli.models import blaming, built_in_names
from scpf_torch.cli.problem import Problem, Request
from scpf_torch.core.scans import Recording
from scpf_torch.errors import InputError
from scpf_torch.io.results import folder as folders
from scpf_torch.io.results.corrected import write_corrected
from scpf_torch.io.tables.names import NANOMETRES
from scpf_torch.io.tables.options import ReadOptions
from scpf_torch.io.tables.sheet import Floats, counted
from scpf_torch.io.tables.table import Table
from scpf_torch.model.base import Model
from scpf_torch.report.save import SETTINGS
from scpf_torch.smoothing.static_map.smoother import interpolated
from scpf_torch.workflow.result import Result, read_result


@dataclass(frozen=True)
class Run:
    """A finished run: its model with the settings that it used, its result, and its `input`."""

    problem: Problem
    result: Result
    input: dict[str, Any]

    @classmethod
    def open(
        cls, folder: Path, model: str | None, columns: Sequence[str] | None, reading: ReadOptions
    ) -> Run:
        """A model in a file is run only where the user names it, never because a folder does."""
        result, summary = (
            read_result(folder, date_order=reading.date_order),
            folders.read_summary(folder),
        )
        name, about = str(summary.get("model")), summary.get("input", {})
        if model is None and name not in built_in_names():
            raise InputError(f"{folder} was made by the model {name!r}; name it with --model")
        if origin := about.get("origin"):
            reading = replace(reading, origin=tuple(origin))
        request = Request.parse(model or name, [str(folder / SETTINGS)], (), columns, reading)
        problem = replace(request, options={}).load()  # the run's device need not be here
        if problem.kind.correct is Model.correct:
            raise InputError(
                f"the model {model or name} corrects nothing, so there is nothing to apply"
            )
        return cls(problem, result, about)

    def read(self, path: Path) -> Table:
        """Another input, by the run's own clock and with no axis that the run lacks."""
        request, clock = self.problem.request, self.result.time_name
        axes = self.input.get("units", self.problem.kind.optional_axes)
        unused = [axis for axis in self.problem.kind.optional_axes if axis not in axes]
        columns = dict.fromkeys(unused, "none") | request.columns
        if clock not in columns:
            columns.setdefault("time" if clock == "frame" else "frame", "none")
        return replace(self.problem, request=replace(request, columns=columns)).read(path)

    def corrected(self, table: Table) -> Floats:
        """(R, Z) the table's points without the parent's effect, in the table's units."""
        recording, scales = table.recording, self._scales(table)
        # The run may have a z that this file lacks.
        axes = tuple(self.input.get("units", recording.axes))
        points = np.zeros((len(recording.points), len(axes)))
        points[:, : len(scales)] = recording.points * scales
        ours = replace(recording, points=points, axes=axes, uncertainty=None, units=None)
        self._check_span(table)
        timed = {
            name: _at(frame, recording.times)
            for name, frame in self.result.tables.items()
            if name == "channels"
        }
        parent = _at(self.result.parent, recording.times)
        result = replace(self.result, parent=parent, tables=self.result.tables | timed)
        with blaming(self.problem.request.model):
            corrected = self._model(ours).correct(ours, result)
        if corrected is None or np.shape(corrected) != points.shape:
            raise InputError(f"the model's correct() gave no points of the shape {points.shape}")
        return np.asarray(corrected)[:, : len(scales)] / scales

    def _model(self, recording: Recording) -> Model:
        """From the saved settings alone where that is possible, since `build` may take long."""
        kind, settings = self.problem.kind, self.problem.settings
        if "settings" in (parameters := inspect.signature(kind).parameters):
            others = (each for name, each in parameters.items() if name != "settings")
            if all(each.default is not each.empty for each in others):
                return kind(settings=settings)  # type: ignore[call-arg]
        return kind.build(settings, recording)

    def _scales(self, table: Table) -> Floats:
        """(Z,) the factors that take the table's coordinates to the run's units."""
        pixel = table.sheet.pixel_size or self.input.get("pixel_size")
        sizes, scales = {**NANOMETRES, "px": pixel}, []
        for axis, unit in zip(table.recording.axes, table.units, strict=True):
            then = self.input.get("units", {}).get(axis, unit)
            size, size_then = sizes.get(unit), sizes.get(then)
            if size and size_then:
                scales.append(size / size_then)
                continue
            if unit and then and unit != then:
                raise InputError(
                    f"{axis} is in {unit!r} in {table.sheet.label}, and was in {then!r} in the "
                    "run; give the nanometres a pixel with --pixel-size"
                )
            if unit != then:
                warnings.warn(
                    f"only one of the run and this file states the unit of {axis}", stacklevel=1
                )
            scales.append(1.0)
        return np.array(scales)

    def _check_span(self, table: Table) -> None:
        parent, name = self.result.parent, self.result.time_name
        if (parent[self.result.quantities].nunique() <= 1).all():  # a fixed bias holds at any time
            return
        times, (first, last) = table.recording.time_of_point, parent[name].iloc[[0, -1]]
        outside = (times < first) | (times > last)
        text = (
            f"{counted(int(outside.sum()), 'row')} of {table.sheet.label} outside the run's "
            f"{name}s, {first:.15g} to {last:.15g}"
        )
        if outside.mean() > 0.5:
            raise InputError(f"there are {text}; is it the same recording?")
        if outside.any():
            warnings.warn(f"{text}, got the correction of the nearer end", stacklevel=1)


def _at(frame: pd.DataFrame, times: Floats) -> pd.DataFrame:
    """A path at other times: linear between its rows, and level beyond its ends."""
    if "channel" in frame:
        parts = frame.groupby("channel", sort=False)
        paths = [_at(x.drop(columns="channel"), times).assign(channel=k) for k, x in parts]
        return pd.concat(paths, ignore_index=True)[frame.columns]
    clock = frame.columns[0]
    moments = np.unique(times).astype(frame[clock].dtype if clock == "frame" else float)
    return interpolated(frame, pd.Series(moments, name=clock))


def apply_command(run: Run, inputs: Sequence[Path], out: Path, overwrite: bool) -> int:
    """Write a corrected copy of each input, and return the exit status."""
    failed = 0
    for path, folder in folders_for(inputs, out).items():
        try:
            _apply(run, path, folder, overwrite, inputs)
        except InputError as error:
            if len(inputs) == 1:
                raise
            failed += 1
            complain(f"error: {path}: {error}")
    return 2 if failed else 0


def _apply(run: Run, path: Path, folder: Path, overwrite: bool, inputs: Sequence[Path]) -> None:
    with folders.claimed(folder):
        if folders.read_summary(folder):
            raise InputError(f"{folder} holds the results of a run; choose another folder")
        doing(f"Correcting {path}")
        table = run.read(path)
        say(table.describe())
        names = [f"corrected{end}" for end in (table.sheet.suffix, *table.sheet.sidecars())]
        folders.protect(folder, names, inputs)
        if not overwrite:
            folders.refuse_to_replace(folder, names)
        with warnings.catch_warnings(record=True) as caught, folders.staged(folder) as stage:
            warnings.simplefilter("always", UserWarning)
            write_corrected(table, run.corrected(table), stage)
    for each in (each for each in caught if each.category is UserWarning):
        say(f"warning: {each.message}")
    say(f"Wrote {folder / names[0]}")
