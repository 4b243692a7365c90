"""The examples in the README, the docs, the docstrings and the notebooks all run."""

import doctest
import re
import subprocess
import sys

import jax
import nbformat
import pytest
from helpers import ROOT, finish, start_python
from nbclient import NotebookClient

import minimax_jax as mj


def examples(page):
    return "\n".join(
        re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)
    )


PAGES = [page for page in sorted(ROOT.glob("docs/*.md")) if examples(page)]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page):
    """With JAX's defaults, as in a fresh process, but sharing the solvers of the other pages."""
    defaults = {"jax_enable_x64": False, "jax_numpy_rank_promotion": "allow"}
    settings = {name: getattr(jax.config, name) for name in defaults}
    try:
        for name, value in defaults.items():
            jax.config.update(name, value)
        exec(compile(examples(page), page.name, "exec"), {"__name__": "__main__"})
    finally:
        for name, value in settings.items():
            jax.config.update(name, value)


def wheel(folder):
    build = [sys.executable, "-m", "build", "--wheel", "--no-isolation", "-o", folder, ROOT]
    subprocess.run(build, check=True)
    return next(folder.glob("*.whl"))


def git_url(_):
    if not (ROOT / ".git").exists():
        pytest.skip("not a git checkout")
    return f"git+{ROOT.resolve().as_uri()}"


@pytest.mark.parametrize("source", [wheel, git_url])
def test_readme_runs_when_installed(source, tmp_path):
    """In a fresh process, so in JAX's default float32, and outside the checkout."""
    install = [sys.executable, "-m", "pip", "install", "--no-deps", "--no-build-isolation"]
    subprocess.run([*install, "--target", tmp_path / "site", source(tmp_path)], check=True)
    assert (tmp_path / "site" / "minimax_jax" / "py.typed").exists()
    code = examples(ROOT / "README.md")
    output = finish(start_python("-c", code, cwd=tmp_path, path=tmp_path / "site"))
    expected = re.findall(r"print\(.*\)  # (.*)", code)
    assert expected and output.splitlines()[-len(expected) :] == expected


@pytest.mark.parametrize(
    "module",
    [mj.solve, mj.queries, mj.equilibria.solve, mj.problems.games, mj.problems.programs],
    ids=lambda m: m.__name__,
)
def test_docstrings(module):
    results = doctest.testmod(module)
    assert results.attempted and not results.failed


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_notebook(path, monkeypatch, tmp_path):
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    monkeypatch.setenv("JAX_CHECK_TRACER_LEAKS", "0")
    monkeypatch.delenv("MPLBACKEND")
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(notebook, timeout=400, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)


def test_demo():
    assert "CONVERGED" in finish(start_python(ROOT / "examples" / "robust_classifier.py"))
