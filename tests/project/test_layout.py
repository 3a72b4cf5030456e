"""One-way imports, and what gets installed."""

import ast
import graphlib
import importlib.util
import json
import os
import shutil
import subprocess
import sys
import tomllib
import zipfile

import pytest

from coldens.pipeline.config.method_names import METHOD_NAMES
from support.data import ROOT, unavailable

# Each imports only from those above it, or from its own folder.
LAYERS = [
    {"kernels.jit"},
    {"kernels.numerics"},
    {"kernels.physics"},
    {"kernels.measure"},
    {"kernels.integrals", "kernels.model"},
    {"kernels.fit.profiles"},
    {"kernels.neighbours", "kernels.fit.non_lte", "kernels.fit.lte"},
    {"kernels.__init__", "kernels.fit.__init__"},
    {"pipeline.errors", "pipeline.notes"},
    {"pipeline.text", "pipeline.atomic"},
    {"pipeline.config"},
    {"pipeline.engine"},
    {"pipeline.io"},
    {"pipeline.species"},
    {"pipeline.results"},
    {"pipeline.stages", "pipeline.simulate"},
    {"pipeline.methods"},
    {"pipeline.views"},
    {"pipeline.runs"},
    {"pipeline.api"},
    {"pipeline.cli", "pipeline.__init__"},
    {"pipeline.__main__"},
]
SOURCES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts): path
    for folder in ("kernels", "pipeline")
    for path in (ROOT / folder).rglob("*.py")
}
METHOD_MODULES = {f"pipeline.methods.{name.replace('-', '_')}" for name in METHOD_NAMES}


def imports_of(module):
    package, found = f"coldens.{module.rpartition('.')[0]}", set()
    for node in ast.walk(ast.parse(SOURCES[module].read_text())):
        if isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            base = importlib.util.resolve_name("." * node.level + (node.module or ""), package).removeprefix("coldens.")
            found |= {f"{base}.{alias.name}" if f"{base}.{alias.name}" in SOURCES else base for alias in node.names}
    return found


def part_of(module):
    (part,) = (part for layer in LAYERS for part in layer if f"{module}.".startswith(f"{part}."))
    return part


def test_imports_run_one_way():
    rank = {part: index for index, layer in enumerate(LAYERS) for part in layer}
    graph = {module: imports_of(module) & set(SOURCES) for module in SOURCES}
    graphlib.TopologicalSorter(graph).prepare()
    for module, imported in graph.items():
        for other in imported:
            same_folder = part_of(other) == part_of(module)
            assert same_folder or rank[part_of(other)] < rank[part_of(module)], (module, other)
            assert not {module, other} <= METHOD_MODULES, (module, other)


def test_the_methods_folder_holds_methods_alone():
    files = {path.stem.replace("_", "-") for path in (ROOT / "pipeline/methods").glob("[!_]*.py")}
    assert files == set(METHOD_NAMES)


def test_kernels_need_numpy_and_numba_alone():
    outside = {name.split(".")[0] for module in SOURCES if module.startswith("kernels.") for name in imports_of(module)}
    assert outside - sys.stdlib_module_names == {"kernels", "numpy", "numba", "llvmlite"}


@pytest.mark.slow
@pytest.mark.parametrize("origin", ["wheel", "git"])
def test_demo_runs_when_installed_elsewhere(origin, tmp_path):
    pip = [sys.executable, "-m", "pip", "-q"]
    if origin == "git":
        if not (ROOT / ".git").exists():
            unavailable("needs a git checkout")
        package = f"git+{ROOT.as_uri()}"
    else:
        copy = shutil.copytree(
            ROOT,
            tmp_path / "checkout",
            ignore=shutil.ignore_patterns(".*", "__pycache__", "build", "*.egg-info", "*.fits"),
        )
        subprocess.run([*pip, "wheel", "--no-deps", "-w", tmp_path, copy], check=True, capture_output=True)
        (package,) = tmp_path.glob("*.whl")
        wanted = {
            f"coldens/{path.relative_to(ROOT)}"
            for path in (
                *SOURCES.values(),
                *ROOT.glob("pipeline/**/*.toml"),
                *ROOT.glob("pipeline/views/explore/page.*"),
            )
        }
        assert wanted <= set(zipfile.ZipFile(package).namelist())
    subprocess.run(
        [*pip, "install", "--no-deps", "--target", tmp_path / "site", package], check=True, capture_output=True
    )
    script = (
        "from coldens.pipeline.cli import app; assert '/site/coldens/' in app.__file__; app.main(['demo', '--json'])"
    )
    done = subprocess.run(
        [sys.executable, "-c", script],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": str(tmp_path / "site")},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    assert all((tmp_path / report).exists() for report in json.loads(done.stdout)["reports"])


def test_the_package_gives_its_public_names_and_version_without_numba():
    script = (
        "import sys, coldens; print(coldens.__version__, 'numba' in sys.modules);"
        "print(all(getattr(coldens, name) is getattr(coldens.pipeline, name) for name in coldens.pipeline.__all__))"
    )
    printed = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
    version = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"]
    assert printed.split() == [version, "False", "True"]
