import ast
import importlib
import pkgutil
import re
import subprocess
import sys
from pathlib import Path

import pytest

import otak
from otak import surrogates
from otak._storable import Storable
from otak.surrogates.posterior import Posterior

ROOMS = """problem evaluation surrogates sampling learning inference core results checks questions
    engine algorithms usecases cli benchmark"""


@pytest.mark.parametrize("room", ROOMS.split())
def test_no_import_points_up(room):
    above = ROOMS.split()[ROOMS.split().index(room) + 1 :]
    for path in (Path(otak.__file__).parent / room).rglob("*.py"):
        nodes = ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        modules = [node.module for node in nodes if isinstance(node, ast.ImportFrom)]
        assert not [m for m in modules if m.startswith(tuple(f"otak.{name}" for name in above))]


def test_import_loads_nothing_heavy():
    command = [sys.executable, "-c", "import sys, otak; print(*sys.modules)"]
    loaded = subprocess.run(command, capture_output=True, text=True, check=True).stdout.split()
    assert not {"matplotlib", "numba", "sklearn", "scipy.stats", "dask", "tqdm"} & set(loaded)


def test_no_code_outside_surrogates_asks_for_the_kind_of_a_posterior():
    """A published method may build the kind that its paper names; none may test for one."""
    for module in pkgutil.walk_packages(surrogates.__path__, "otak.surrogates."):
        importlib.import_module(module.name)
    own = [cls for cls in Storable.kinds.values() if cls.__module__.startswith("otak.")]
    kinds = "|".join(cls.__name__ for cls in own if issubclass(cls, Posterior))
    for path in Path(otak.__file__).parent.rglob("*.py"):
        found = re.search(rf"(isinstance|cast)\(.*\b({kinds})\b", path.read_text("utf-8"))
        assert not found or "surrogates" in path.parts, path


def test_the_changelog_opens_with_this_version():
    path = Path(__file__).parents[1] / "doc" / "changelog.md"
    if not path.exists():
        pytest.skip("these tests were copied without the manual")
    assert re.findall(r"^## (.*)", path.read_text("utf-8"), re.MULTILINE)[0] == otak.__version__


def test_every_loaded_module_has_a_file():
    code = "import sys, otak; otak.AKMCS; print(*(n for n, m in sys.modules.items() if n[:5] == "
    code += "'otak.' and not hasattr(m, '__file__')))"
    found = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert not found.stdout.split()
