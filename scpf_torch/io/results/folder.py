"""Writing a folder of results so that it never mixes the files of two runs."""

from __future__ import annotations

import json
import os
import shutil
import sys
from collections.abc import Collection, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from scpf_torch.errors import InputError

SUMMARY, PROGRAM = "summary.json", "scpf-torch"
_STAGE, _REPLACED = ".scpf-unfinished", ".replaced"


def read_summary(folder: Path) -> dict[str, Any]:
    """The summary of the folder's finished run, or {} if there is none or it is not scpf's."""
    with suppress(OSError, ValueError, RecursionError):
        summary = json.loads((folder / SUMMARY).read_bytes())
        if isinstance(summary, dict) and summary.get("program") == PROGRAM:
            return summary
    return {}


def refuse_to_replace(folder: Path, names: Iterable[str], advice: str = "") -> None:
    """Stop if a file with one of these names is there."""
    if taken := [name for name in names if os.path.lexists(folder / name)]:
        raise InputError(
            f"{folder} already holds {taken[0]}; "
            f"choose another folder{advice}, or replace earlier results with --overwrite"
        )


def protect(folder: Path, names: Iterable[str], sources: Collection[Path]) -> None:
    """Stop if writing or removing these names would take away a file that the run reads."""
    for name in names:
        if any(is_same_file(folder / name, source) for source in sources):
            raise InputError(
                f"{folder / name} is an input of this run, and the results would replace it; "
                "choose another folder"
            )
        if (folder / name).is_dir():
            raise InputError(f"{folder / name} is a folder; move it, or choose another folder")


def is_same_file(target: Path, source: Path) -> bool:
    """Whether replacing `target` would replace `source`, or the link by which it is known.

    Paths cannot tell: a disk may ignore case, as macOS's do, or be mounted in two places.
    """
    with suppress(OSError):
        found = target.lstat()
        return os.path.samestat(found, source.lstat()) or os.path.samestat(found, source.stat())
    return False


def _located(path: Path) -> Path:
    return path.parent.resolve() / path.name


@contextmanager
def claimed(folder: Path) -> Iterator[None]:
    """Create and lock a folder. If it is new and stays empty, it is removed afterwards."""
    with ExitStack() as stack:
        try:
            for level in reversed([p for p in (folder, *folder.parents) if not p.is_dir()]):
                level.mkdir(exist_ok=True)
                if level == folder:
                    stack.callback(_remove_if_empty, level)
            _lock(folder, stack)
            shutil.rmtree(folder / _STAGE, ignore_errors=True)
            (folder / _STAGE).mkdir()  # find out before the work if it cannot be written to
            (folder / _STAGE).rmdir()
        except BlockingIOError:
            raise InputError(f"another run is writing to {folder}; choose another folder") from None
        except OSError as error:
            reason = (
                "a file is in the way" if isinstance(error, FileExistsError) else error.strerror
            )
            raise InputError(
                f"cannot write to {folder}: {reason}; choose another folder"
            ) from error
        yield


def _lock(folder: Path, stack: ExitStack) -> None:
    if sys.platform == "win32":
        return
    import fcntl

    handle = os.open(folder, os.O_RDONLY)
    stack.callback(os.close, handle)
    try:
        fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        raise
    except OSError:
        pass  # some network file systems have no locks


def _remove_if_empty(folder: Path) -> None:
    with suppress(OSError):
        folder.rmdir()


def earlier_files(folder: Path) -> list[str]:
    """What the finished run in a folder wrote. A name that leads out of the folder is ignored."""
    names = [name for name in read_summary(folder).get("files", []) if isinstance(name, str)]
    return [name for name in names if _located(folder / name).is_relative_to(folder.resolve())]


@contextmanager
def staged(folder: Path, replaces: Collection[str] = ()) -> Iterator[Path]:
    """A scratch folder, whose files move into `folder` only once all of them are written.

    So a full disk leaves earlier results whole. `summary.json` is removed first and written
    last, so the files that it lists are always of one run. Those in `replaces` are removed.
    """
    stage = folder / _STAGE
    try:
        with writing_to(folder):
            stage.mkdir()
            yield stage
            _move_in(stage, folder, replaces)
    except InputError as error:
        error.args = (str(error).replace(str(stage), str(folder)),)
        raise
    finally:
        shutil.rmtree(stage, ignore_errors=True)


def _move_in(stage: Path, folder: Path, replaces: Collection[str]) -> None:
    names = [path.relative_to(stage) for path in stage.rglob("*") if path.is_file()]
    for name in names:
        (folder / name).parent.mkdir(exist_ok=True)
    names.sort(key=lambda name: name == Path(SUMMARY))
    old = [folder / name for name in dict.fromkeys([*reversed(names), *map(Path, replaces)])]
    (stage / _REPLACED).mkdir()
    # Windows refuses to move a file that is open. So the old files are moved aside before any new
    # one comes in, and every move is undone if one fails.
    moves = [(path, stage / _REPLACED / str(index)) for index, path in enumerate(old)]
    moves += [(stage / name, folder / name) for name in names]
    with ExitStack() as undo:
        for source, target in moves:
            if source.is_symlink() or source.is_file():
                _move(source, target, folder)
                undo.callback(target.replace, source)
        undo.pop_all()


def _move(source: Path, target: Path, folder: Path) -> None:
    try:
        source.replace(target)
    except PermissionError as error:
        raise InputError(
            f"cannot replace {source}: {error.strerror or error}; if a program has it open, close "
            f"it and run again. The files in {folder} are as they were"
        ) from error


@contextmanager
def writing_to(folder: Path) -> Iterator[None]:
    """Turn an error of the disk into a message for the user."""
    try:
        yield
    except OSError as error:
        raise InputError(
            f"cannot write to {folder}: {error.strerror or error}; "
            "make room or choose another folder"
        ) from error
