"""Jobs' results as files without pickle, and the fingerprints that tell jobs apart."""

from __future__ import annotations

import dataclasses
import hashlib
import io
import json
import os
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from scpf_torch.compat.first_names import field_values, first_name
from scpf_torch.errors import InputError


def encode(result: Any) -> bytes:
    """An .npz archive of nested dicts, lists, tuples, NumPy arrays and plain values."""
    arrays: list[np.ndarray] = []

    def describe(value: Any) -> Any:
        if isinstance(value, np.ndarray) and not value.dtype.hasobject:
            arrays.append(value)
            return {"array": len(arrays) - 1}
        if isinstance(value, np.generic):
            value = value.item()
        if isinstance(value, Mapping):
            return {"dict": [[describe(key), describe(item)] for key, item in value.items()]}
        if isinstance(value, list | tuple):
            return {"list" if isinstance(value, list) else "tuple": [describe(x) for x in value]}
        if value is None or isinstance(value, str | int | float):
            return value
        raise InputError(
            f"a job's result holds a {type(value).__name__}, which cannot be kept; return only "
            "numbers, strings, NumPy arrays of them, and lists, tuples and dicts of these"
        )

    tree = np.frombuffer(json.dumps(describe(result)).encode(), np.uint8)
    archive = io.BytesIO()
    np.savez(archive, *arrays, tree=tree)
    return archive.getvalue()


def decode(data: bytes) -> Any:
    """The inverse of `encode`."""
    with np.load(io.BytesIO(data), allow_pickle=False) as archive:

        def build(node: Any) -> Any:
            match node:
                case {"array": index}:
                    return archive[f"arr_{index}"]
                case {"dict": pairs}:
                    return {build(key): build(item) for key, item in pairs}
                case {"list": items}:
                    return [build(item) for item in items]
                case {"tuple": items}:
                    return tuple(build(item) for item in items)
            return node

        return build(json.loads(archive["tree"].tobytes()))


def fingerprint(value: Any) -> str:
    """A hash that is the same for equal arguments in every process, unlike that of a pickle."""
    return hashlib.sha256(json.dumps(_canonical(value)).encode()).hexdigest()


def _canonical(value: Any) -> Any:
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, Mapping):
        return ["dict", sorted([fingerprint(key), fingerprint(x)] for key, x in value.items())]
    if isinstance(value, list | tuple):
        return ["list", [_canonical(item) for item in value]]
    if isinstance(value, np.ndarray) and not value.dtype.hasobject:
        return ["array", str(value.dtype), value.shape, hashlib.sha256(value.tobytes()).hexdigest()]
    if isinstance(value, Path):
        return ["path", str(value.resolve()), _contents(value)]
    if isinstance(value, partial):
        return ["partial", _canonical([value.func, value.args, value.keywords])]
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return ["record", _canonical([type(value), field_values(value)])]
    # A lambda, a closure or a bound method carries state that its name does not show.
    name = getattr(value, "__qualname__", "<unnamed>")
    owner = getattr(value, "__self__", None)
    if callable(value) and "<" not in name and isinstance(owner, type(os) | type(None)):
        return ["name", *first_name(value)]
    raise InputError(
        f"a job cannot take a value of type {type(value).__name__}; use numbers, strings, paths, "
        "NumPy arrays, module-level functions, and lists, dicts and dataclasses of these"
    )


def _contents(path: Path) -> str | None:
    try:
        if not path.is_file():
            return None
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError:
        return None  # The job that reads it will fail, and only that one.
