import sys
import zipfile

import pytest

from scpf_torch.report import figures
from tests.compat.releases import HERE


@pytest.fixture
def stored(release, tmp_path, monkeypatch):
    """The archive of the test's `release`, unpacked in the working folder."""
    with zipfile.ZipFile(HERE / f"{release}.zip") as archive:
        archive.extractall(tmp_path)
    for path in (*tmp_path.rglob("*.toml"), *tmp_path.rglob("*.json")):
        path.write_bytes(path.read_bytes().replace(b"@ROOT@", tmp_path.as_posix().encode()))
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [*sys.path, str(tmp_path)])
    monkeypatch.setattr(figures, "sections", lambda view: [])
    monkeypatch.setattr("os.fsync", lambda handle: None)
    monkeypatch.setenv("SCPF_TRACEBACK", "1")
    yield
    for name in ("user_models", "second_models"):
        sys.modules.pop(name, None)
