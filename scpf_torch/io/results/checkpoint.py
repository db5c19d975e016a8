"""Checkpoints, from which a run goes on exactly as if it had never stopped.

A checkpoint is a NumPy archive without pickle: `format_version`, a JSON `header`, and the arrays of
`Filter.state` as "state/NAME". A history grows at its end only, so the whole blocks of a large
array are files of their own, named by their SHA-256, and each is written once. Format 1
differs in the arrays alone, which `Filter.restore` converts.
"""

from __future__ import annotations

import hashlib
import json
import os
import re
import signal
import threading
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, Self

import numpy as np

from scpf_torch import __version__
from scpf_torch.atomic import remove_scratch, replacing
from scpf_torch.compat.checkpoints import BEGUN_IN, model_as_then, reopen_as_first_release
from scpf_torch.core.columns import Arrays, nest, part
from scpf_torch.core.scans import Scan, content
from scpf_torch.errors import InputError
from scpf_torch.evaluation.job_store import fingerprint
from scpf_torch.inference.filter import Estimate, ScanFilter
from scpf_torch.inference.observer import Observer
from scpf_torch.io.results.files import all_settings, plain
from scpf_torch.io.sizes import check_npz
from scpf_torch.model.base import Model
from scpf_torch.model.options import Options

FORMAT_VERSION = 2
BEGUN_BY = "begun by version"
SECONDS_BETWEEN_SAVES = 8.0
BLOCK_BYTES = 4 << 20
_AFRESH = "start afresh (--overwrite without --resume), or choose another folder"


class Checkpoint(Observer):
    """Saves a run of `infer` as it goes, and resumes it from the file if that is there.

    Inside a `with` block it also saves on Ctrl-C and SIGTERM, once the current scan is done.

    Args:
        path: The file.
        scans: Those of the run. Other scans, settings or options than the file's are refused.
        every: The seconds between saves.
        resume: Without it, a file that is there is replaced.
        identity: Further named values that must be the same to resume.

    Attributes:
        resumed_at: The number of steps that came from the file.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        scans: Sequence[Scan],
        *,
        every: float = SECONDS_BETWEEN_SAVES,
        resume: bool = True,
        identity: Mapping[str, Any] | None = None,
    ) -> None:
        if not every >= 0:
            raise InputError(f"the seconds between checkpoints must be 0 or more, not {every}")
        self.path, self.every, self.resume, self.resumed_at = Path(path), every, resume, 0
        self._identity = {"scans": {"input": digest(content(scans))}} | plain(identity or {})
        self._handlers: dict[int, Any] = {}
        self._held: int | None = None
        self._stepping, self._total, self._saved = False, 0, 0.0

    def model_to_resume(self, model: Model, scans: Sequence[Scan]) -> Model:
        """The model itself, unless another version began the run and chose other settings."""
        saved = read_identity(self.path) if self.resume and self.path.exists() else {}
        if not saved or saved.get(BEGUN_BY) == __version__:
            return model
        now = identify(all_settings(model.settings, Options()), model.settings)
        return model_as_then(model, scans, saved.get("settled", {}), now)

    def start(self, tracker: ScanFilter, total: int) -> None:
        """Restore the filter, if there is a file to resume from."""
        model, resumes = tracker.model, self.resume and self.path.exists()
        saved = read_identity(self.path) if resumes else {}
        if resumes and (saved.get(BEGUN_IN) or _format(self.path)) == 1:
            self._identity[BEGUN_IN] = 1
            reopen_as_first_release(tracker, saved.get("settled", {}))
        self._identity[BEGUN_BY] = saved.get(BEGUN_BY) if resumes else __version__
        settled = {"model": type(model).__name__} | all_settings(model.settings, tracker.options)
        self._identity |= {"settled": identify(settled, model.settings), "steps": total}
        if resumes:
            check_same(self.path, saved, self._identity)
            state = read_state(self.path)
            try:
                tracker.restore(state)
            except (KeyError, ValueError, RuntimeError) as error:
                raise InputError(f"{self.path} does not fit this model; {_AFRESH}") from error
        self.resumed_at, self._total, self._saved = tracker.steps, total, time.monotonic()

    def step(self, tracker: ScanFilter, estimate: Estimate) -> None:
        """Save if it is time to, if the next step would make it late, and after the last scan."""
        began, last = time.monotonic(), tracker.steps == self._total
        if last or self._held or began - self._saved + estimate.seconds >= self.every:
            write_checkpoint(self.path, tracker.state(), self._identity)
            self._saved = time.monotonic()
            if self._held:
                self._release()
        self._stepping = not last

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                if signal.getsignal(number) not in (signal.SIG_IGN, None):
                    self._handlers[number] = signal.signal(number, self._hold)
        return self

    def __exit__(self, *error: object) -> None:
        self._release()

    def _hold(self, number: int, frame: object) -> None:
        """A signal waits for the end of the step, unless it is the second or nothing is unsaved."""
        waits = self._stepping and self._held is None
        self._held = number
        if not waits:
            self._release()

    def _release(self) -> None:
        while self._handlers:
            signal.signal(*self._handlers.popitem())
        held, self._held = self._held, None
        if held:
            signal.raise_signal(held)


def digest(value: Any) -> dict[str, str]:
    """The hash by which a checkpoint recognises a large value, or a file's contents."""
    if not isinstance(value, Path):
        return {"sha256": fingerprint(value)}
    with suppress(OSError):
        if value.is_file():  # a pipe can be read only once
            with value.open("rb") as file:
                return {"sha256": hashlib.file_digest(file, "sha256").hexdigest()}
    return {"sha256": ""}


def identify(values: Mapping[str, Any], settings: Any) -> dict[str, Any]:
    """The values, with each setting that names a file replaced by the hash of its contents."""
    fields = getattr(settings, "__dict__", {})
    return {**values, **{k: digest(x) for k, x in fields.items() if isinstance(x, Path)}}


def check_same(source: Path, then: Mapping[str, Any], now: Mapping[str, Any]) -> None:
    """Refuse to resume if two runs' identities differ. A name that only one has is ignored."""
    for group in (name for name in now if name in then):
        old, new = (
            x[group] if isinstance(x[group], dict) else {group: x[group]} for x in (then, now)
        )
        for name in (name for name in new if name in old and new[name] != old[name]):
            hashed = any(isinstance(x[name], dict) and "sha256" in x[name] for x in (old, new))
            before, after = (json.dumps(x[name]).replace("null", "none") for x in (old, new))
            change = f"another {name}" if hashed else f"{name} = {before}, not {after}"
            raise InputError(
                f"cannot resume: {source} was made with {change}; "
                f"give the same input and settings, or {_AFRESH}"
            )


def write_checkpoint(path: Path, state: Arrays, identity: Mapping[str, Any]) -> None:
    """Replace the checkpoint. The earlier one stays whole until this one is."""
    arrays, large = dict(state), {}
    for name, array in state.items():
        if array.nbytes >= BLOCK_BYTES:
            data = np.ascontiguousarray(array).reshape(-1).view(np.uint8)
            cut = len(data) - len(data) % BLOCK_BYTES
            blocks = [_keep(path, block) for block in data[:cut].reshape(-1, BLOCK_BYTES)]
            large[name] = {"dtype": array.dtype.str, "shape": array.shape, "blocks": blocks}
            arrays[name] = data[cut:]
    header = json.dumps({"identity": identity, "large": large}).encode()
    own = {"format_version": np.array(FORMAT_VERSION), "header": np.frombuffer(header, np.uint8)}
    with replacing(path) as scratch, scratch.open("wb") as file:
        np.savez(file, **own, **nest(state=arrays))  # type: ignore[arg-type]
    _remove_blocks(path, keep={block for entry in large.values() for block in entry["blocks"]})


def _blocks(path: Path) -> Path:
    return path.with_name(f"{path.name}.blocks")


def _keep(path: Path, block: np.ndarray) -> str:
    name = hashlib.sha256(block.data).hexdigest()
    file = _blocks(path) / name
    if not file.exists() or file.stat().st_size != len(block):
        with replacing(file) as scratch:
            scratch.write_bytes(block.data)
    return name


def _remove_blocks(path: Path, keep: set[str]) -> None:
    with suppress(OSError):
        for file in _blocks(path).iterdir():
            if (
                re.fullmatch(r"\.?[0-9a-f]{64}(\.(\w+\.)?part)?", file.name)
                and file.name not in keep
            ):
                file.unlink()
        _blocks(path).rmdir()


def remove_checkpoint(path: Path) -> None:
    """Remove a checkpoint and its blocks, if they are there."""
    path.unlink(missing_ok=True)
    remove_scratch(path)
    _remove_blocks(path, keep=set())


def read_identity(path: Path) -> dict[str, Any]:
    """The checkpoint's identity: the inputs and settings that a resumed run must share."""
    return _read(path, whole=False)[0]


def read_state(path: Path) -> Arrays:
    """The arrays for `Filter.restore`."""
    return _read(path, whole=True)[1]


def _format(path: Path) -> int:
    with np.load(path, allow_pickle=False) as archive:
        return int(archive["format_version"])


def _read(path: Path, whole: bool) -> tuple[dict[str, Any], Arrays]:
    try:
        check_npz(path)
        with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
            if (version := int(archive["format_version"])) not in range(1, FORMAT_VERSION + 1):
                raise InputError(
                    f"{path} has the checkpoint format {version}, and this release reads "
                    f"up to {FORMAT_VERSION}; upgrade scpf-torch, or {_AFRESH}"
                )
            header = json.loads(archive["header"].tobytes())
            state = part(archive, "state") if whole else {}
        for name, entry in header["large"].items() if whole else ():
            blocks = [_block(path, block) for block in entry["blocks"]]
            data = np.concatenate([*blocks, state[name]])
            state[name] = data.view(entry["dtype"]).reshape(entry["shape"])
        return dict(header["identity"]), state
    except (InputError, MemoryError, PermissionError):
        raise
    except Exception as error:  # a damaged archive raises errors of almost any type
        raise InputError(f"the checkpoint {path} is damaged or cut short; {_AFRESH}") from error


def _block(path: Path, name: str) -> np.ndarray:
    data = (_blocks(path) / Path(name).name).read_bytes()
    if hashlib.sha256(data).hexdigest() != name:
        raise ValueError(f"the block {name} has changed")
    return np.frombuffer(data, np.uint8)
