"""The public names, their pinned signatures, and the package's layers."""

import ast
import inspect
import subprocess
import sys
from pathlib import Path

import pytest

import scpf_torch as scpf

ROOT = Path(__file__).parents[1]
LAYERS = ["", "core", "kernels", "daughter", "model", "inference", "checks", "smoothing"]
LAYERS += ["refit", "calibration", "parts", "evaluation", "io", "report", "workflow", "apps", "api"]
LAYERS += ["extend", "cli", "__main__"]


@pytest.mark.parametrize("name", sorted(set(scpf.__all__) - {"Parent"}))
def test_every_public_name_has_a_docstring(name):
    text = inspect.getdoc(getattr(scpf, name))
    assert text and not text.startswith(f"{name}(")  # which a dataclass would have generated


def imported(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            yield node.module
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def test_a_folder_imports_only_those_above_it():
    def layer(name):
        return LAYERS.index(name) if name in LAYERS else 0

    package, upward = ROOT / "scpf_torch", set()
    for path in package.rglob("*.py"):
        place = path.relative_to(package).with_suffix("")
        # compat/ serves every layer, so each of its files stands wherever it is used.
        for module in () if place.parts[0] == "compat" else imported(path):
            top, _, rest = module.partition(".")
            if top == "scpf_torch" and layer(rest.partition(".")[0]) > layer(place.parts[0]):
                upward.add(place.as_posix())
    assert upward == {"__init__"}


@pytest.mark.parametrize("path", sorted((ROOT / "models").glob("*.py")), ids=lambda path: path.stem)
def test_a_built_in_model_uses_the_public_names_and_its_own_application_alone(path):
    own = f"scpf_torch.apps.{path.stem}"
    modules = {name for name in imported(path) if name.startswith("scpf_torch.")}
    assert {name for name in modules if not name.startswith(own)} == set()


def test_importing_the_package_leaves_torch_alone():
    check = "import sys, scpf_torch; assert 'torch' not in sys.modules"
    subprocess.run([sys.executable, "-c", check], check=True)
