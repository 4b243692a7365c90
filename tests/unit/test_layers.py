"""The rules of docs/architecture.md, read from the source."""

import ast
import importlib.util
import re

import pytest
from helpers import ROOT

from minimax_jax import settings

PACKAGE = ROOT / "minimax_jax"
SOURCES = {path.relative_to(PACKAGE): path.read_text() for path in sorted(PACKAGE.rglob("*.py"))}
TREES = {path: ast.parse(text) for path, text in SOURCES.items()}

# Each may import only those before it.
ORDER = [
    *("settings", "unstable", "notices", "solution", "device", "numerics", "waits", "accuracy"),
    *("reductions", "svec", "matrices", "cones", "trace", "model", "atoms", "sets", "kkt"),
    *("control", "ipm", "methods"),
    *("inputs", "robust", "derivatives", "builds", "solve", "queries", "equilibria"),
    *("plot", "problems", "__init__"),
]


def layer(path):
    return path.parts[0].removesuffix(".py")


def nodes(path, kind):
    return [node for node in ast.walk(TREES[path]) if isinstance(node, kind)]


def imports(path):
    """The full names of all that a module imports."""
    package = ".".join(["minimax_jax", *path.parent.parts])
    for node in nodes(path, ast.ImportFrom):
        module = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
        yield from (f"{module}.{alias.name}" for alias in node.names)
    yield from (alias.name for node in nodes(path, ast.Import) for alias in node.names)


def imported_layers(path):
    return {name.split(".")[1] for name in imports(path) if name.startswith("minimax_jax.")}


def where(pattern):
    return {str(path) for path, text in SOURCES.items() if re.search(pattern, text)}


def layers_with(pattern):
    return {layer(path) for path, text in SOURCES.items() if re.search(pattern, text)}


def test_imports_point_down():
    assert set(map(layer, SOURCES)) == set(ORDER)
    for path in SOURCES:
        assert imported_layers(path) <= set(ORDER[: ORDER.index(layer(path)) + 1]), path


def test_only_atoms_knows_of_kinks():
    speaking_to_the_user = {"inputs", "solve", "solution", "equilibria"}
    assert layers_with(r"(?i)kink|relu") <= {"atoms", "trace", *speaking_to_the_user}
    assert "trace" not in layers_with("(?i)kink")
    users = {layer(path) for path in SOURCES if "atoms" in imported_layers(path)}
    assert users == {"atoms", "sets", "inputs", "robust", "equilibria"}


def test_only_kkt_eliminates_and_negates_rows():
    assert layers_with(r"(?i)schur|\beliminat") <= {"kkt"}
    assert not layers_with(r"\.signs\b|sign_of|entry_signs") & {"control", "ipm", "methods"}


def test_the_interior_method_sees_no_players_sets_or_programs():
    for path in (path for path in SOURCES if layer(path) == "ipm"):
        assert not imported_layers(path) & {"sets", "atoms", "trace", "unstable"}, path
    assert "ipm" not in layers_with(r"(?i)player|jaxpr|simplex|polytope|\bball\b|spans\[[01]\]")


@pytest.mark.parametrize(
    ("pattern", "home"),
    [
        (r"class \w*Constraint\b.*:\n    key", "model/constraint.py"),
        (r"\bConeConstraint\):", None),  # it has no subclass
        (r"class NewtonSystem", "kkt/condensing.py"),
        (r"def newton_direction", "ipm/direction.py"),
        (r"broadcast_in_dim|add_any|convert_element_type copy", "trace/primitives.py"),
        (r", Status\.CONVERGED\)|int32\(Status\.|status=(?!\{)", "control/status.py"),
        (r"(?m)^(from|import) jax\.(extend|experimental|interpreters|_src)", "unstable.py"),
    ],
)
def test_there_is_one_of_each(pattern, home):
    assert where(pattern) == ({home} if home else set())


def test_every_newton_step_goes_through_the_one_system():
    """Outside it, only the direction itself asks a cone for its scaling."""
    assert where(r"\.scaling\(") == {"cones/product.py", "kkt/elimination.py", "ipm/direction.py"}


def test_the_settings_are_few_used_and_explained():
    names = [name for name in vars(settings) if name.isupper()]
    text = (PACKAGE / "settings.py").read_text()
    assert len(names) <= 50
    for name in names:
        assert re.search(rf"(?m)^{name} = .*  # \w|^#.*\n{name} = \($", text), name
        assert len(where(rf"\b{name}\b")) > 1, name


def test_the_loops_have_no_numbers_of_their_own():
    """Apart from those of formulas, such as a half or a square, and the default of `m`."""
    allowed = {"methods/paper/aipe.py": {7, 8, 30}, "methods/paper/proximal.py": {6}}
    allowed |= {"methods/catalogue.py": {10}, "methods/minimizers.py": {10}}
    for path in SOURCES:
        if layer(path) in ("ipm", "control", "methods", "derivatives", "model", "cones"):
            found = {n.value for n in nodes(path, ast.Constant) if type(n.value) in (int, float)}
            if path.name not in ("bar.py", "interrupts.py"):
                assert found <= {0, 0.5, 1, 2, 3, 4, *allowed.get(str(path), ())}, path
