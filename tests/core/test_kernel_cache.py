"""Cached machine code is used only while all the source compiled into it is unchanged."""

import ast
import importlib
import inspect
import os
import subprocess
import sys
from pathlib import Path

import numba

ROOT = Path(__file__).parents[2]
PACKAGE = {
    "__init__": "",
    "constants": "SCALE = 2\n",
    "unrelated": "",
    "steps": """
from typing import NamedTuple
from netcp_core.jit import part
from .constants import SCALE

class Pair(NamedTuple):
    left: int
    right: int

@part
def scaled(pair):
    return SCALE * pair.left
""",
    "main": """
from netcp_core.jit import kernel
from mine import (  # a comment
    steps,
)

@kernel
def answer(pair):
    return steps.scaled(pair)

pair = next(each for each in vars(steps).values() if hasattr(each, "_fields"))(3, 4)
print(answer(pair), "loaded" if answer.stats.cache_hits else "compiled")
""",
}


def write_package(folder):
    (folder / "mine").mkdir()
    for name, source in PACKAGE.items():
        (folder / "mine" / f"{name}.py").write_text(source)
    return folder / "mine"


def run(folder, code="import mine.main", **variables):
    env = {**os.environ, "PYTHONPATH": str(ROOT), "NUMBA_CACHE_DIR": "", **variables}
    command = [sys.executable, "-B", "-c", code]
    done = subprocess.run(command, cwd=folder, env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done


def test_a_kernel_is_compiled_again_only_when_something_that_it_imports_changes(tmp_path):
    package = write_package(tmp_path)
    assert run(tmp_path).stdout == "6 compiled\n"
    (package / "unrelated.py").write_text("changed = True\n")
    assert run(tmp_path).stdout == "6 loaded\n"
    (package / "constants.py").write_text("SCALE = 5\n")
    assert run(tmp_path).stdout == "15 compiled\n"
    # The old files name a class that is gone, so even to open them would raise.
    steps = PACKAGE["steps"].replace("Pair", "Couple").replace("pair.left", "pair.right")
    (package / "steps.py").write_text(steps)
    assert run(tmp_path).stdout == "20 compiled\n"
    assert len(list(package.glob("__pycache__/*.nb[ic]"))) == 2 * 2  # this version and the last


def test_with_nowhere_to_write_the_first_use_compiles(tmp_path):
    # A file in each folder's place stops even root from writing there.
    (write_package(tmp_path) / "__pycache__").touch()
    (home := tmp_path / "home").touch()
    done = run(tmp_path, HOME=str(home), XDG_CACHE_HOME=str(home))
    assert done.stdout == "6 compiled\n"
    assert "NUMBA_CACHE_DIR" in done.stderr


def test_a_density_that_is_in_no_file_compiles(tmp_path):
    code = "import netcp_core as nc; print(nc.density_address(lambda sums, _: sums[0]) > 0)"
    assert run(tmp_path, code).stdout == "True\n"


def kernels():
    for path in ROOT.glob("netcp_*/**/*.py"):
        if "kernel\ndef " in path.read_text():
            module = importlib.import_module(".".join(path.relative_to(ROOT).with_suffix("").parts))
            found = vars(module).values()
            yield from (each.py_func for each in found if numba.extending.is_jitted(each))


def parsed_imports(path):
    """The slow twin of the search for imports: the file that each imported name comes from."""
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            modules = [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom) and not node.level:
            modules = [f"{node.module}.{alias.name}" for alias in node.names]
        else:
            continue
        for module in modules:
            if module.startswith("netcp_"):
                base = ROOT.joinpath(*module.split("."))
                files = [Path(f"{base}.py"), base / "__init__.py"]
                files += [Path(f"{base.parent}.py"), base.parent / "__init__.py"]
                yield next(file for file in files if file.is_file())


def test_every_kernel_depends_on_all_that_it_imports_and_the_sampler_on_no_detector():
    from netcp_core.impulses.listed import FAMILIES
    from netcp_core.kernel_cache import sources
    from netcp_core.sampler import chain

    reached = {Path(inspect.getfile(kernel)): sources(kernel) for kernel in kernels()}
    imports = {path: set(parsed_imports(path)) for path in set().union(*reached.values())}
    for files in reached.values():
        assert set().union(*(imports[path] for path in files)) <= files
    sampler = reached[Path(chain.__file__)]
    assert {Path(inspect.getfile(family)) for family in FAMILIES} <= sampler
    assert all(path.is_relative_to(ROOT / "netcp_core") for path in sampler)
