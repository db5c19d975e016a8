"""What a wheel holds."""

import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


@pytest.mark.slow
def test_wheel_holds_every_module_preset_and_example_under_one_package(tmp_path):
    for name in ("scpf_torch", "models", "experiments"):
        shutil.copytree(ROOT / name, tmp_path / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, tmp_path)
    build = "from setuptools.build_meta import build_wheel; build_wheel('dist')"
    subprocess.run([sys.executable, "-c", build], cwd=tmp_path, check=True, capture_output=True)
    with zipfile.ZipFile(next((tmp_path / "dist").glob("*.whl"))) as wheel:
        names = {name for name in wheel.namelist() if ".dist-info/" not in name}
        (scripts,) = (wheel.read(name) for name in wheel.namelist() if "entry_points" in name)
    library = {
        path.relative_to(tmp_path).as_posix() for path in tmp_path.glob("scpf_torch/**/*.py")
    }
    models = {
        f"scpf_torch/{path.relative_to(tmp_path).as_posix()}"
        for path in tmp_path.glob("models/**/*.*")
    }
    assert names == library | models | {"scpf_torch/py.typed"}
    assert b"scpf = scpf_torch.cli.main:main" in scripts
