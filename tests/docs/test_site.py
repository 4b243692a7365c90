"""The site builds strictly, and shows the whole API, the README and the notebooks."""

import dataclasses
import inspect
import shutil
import subprocess
import sys

import nbformat
import pytest
from bs4 import BeautifulSoup
from helpers import ROOT

import minimax_jax as mj

PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (mj, mj.problems, mj.plot)
    for name in module.__all__
}
RESULTS = (mj.Solution, mj.Status, mj.Stats, mj.History)


def build(root, folder):
    command = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", folder]
    return subprocess.run(command, cwd=root, capture_output=True, text=True)


def article(path):
    return BeautifulSoup(path.read_text(encoding="utf-8"), "html.parser").article


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("site")
    built = build(ROOT, folder)
    assert built.returncode == 0, built.stderr
    return folder


@pytest.fixture(scope="module")
def entries(site):
    """The part of the reference that describes each object, by its full name."""
    page = article(site / "docs" / "reference.html")
    return {part.find(id=True)["id"]: part for part in page.select(".doc-object")}


def described(entry):
    """The arguments, fields and members that an entry explains."""
    return {name.text for name in entry.select("li > b > code, .doc-children .doc-object-name")}


@pytest.mark.parametrize("name", PUBLIC)
def test_reference_shows(name, entries):
    item, entry = PUBLIC[name], entries[name]
    summary = inspect.getdoc(item).splitlines()[0].replace("`", "")
    assert summary in entry.text
    if item in RESULTS:
        fields = item if item is mj.Status else dataclasses.fields(item)
        assert described(entry) >= {field.name for field in fields if field.name[0] != "_"}
    elif not inspect.ismodule(item) and (parameters := inspect.signature(item).parameters):
        signature = entry.select_one(".doc-signature")
        assert {word.text for word in signature.select("span")} >= set(parameters)


@pytest.mark.parametrize(
    "name, parts",
    [
        ("Solution", "converged message"),
        ("problems.SaddleProblem", "solve"),
        ("MinimaxAIPE", "saddle minimizer rho gamma"),
        ("minimax_solve", " ".join(inspect.signature(mj.minimax_solve).parameters)),
    ],
)
def test_reference_explains(name, parts, entries):
    assert described(entries[f"minimax_jax.{name}"]) >= set(parts.split())


def test_docstring_examples_are_code(entries):
    names = [name for name, item in PUBLIC.items() if ">>>" in item.__doc__]
    assert names and all(entries[name].select(".highlight .gp") for name in names)  # the prompts


def test_the_readme_is_the_home_page(site):
    headings = [line for line in (ROOT / "README.md").read_text().splitlines() if line[:3] == "## "]
    shown = article(site / "index.html").select("h2")
    assert headings and [f"## {heading.contents[0]}" for heading in shown] == headings


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_a_notebook_shows_its_stored_outputs(path, site):
    page = article(site / "notebooks" / f"{path.stem}.html")
    cells = nbformat.read(path, as_version=4).cells
    outputs = [output for cell in cells for output in cell.get("outputs", [])]
    pictures = [site / "notebooks" / picture["src"] for picture in page.select("img")]
    assert len(pictures) == sum("image/png" in output.get("data", {}) for output in outputs)
    assert pictures and all(picture.read_bytes().startswith(b"\x89PNG") for picture in pictures)
    assert all(word in page.text for output in outputs for word in output.get("text", "").split())


def test_broken_links_fail_the_build(tmp_path):
    copy = shutil.copytree(ROOT, tmp_path / "copy", ignore=shutil.ignore_patterns(".*", "build"))
    with (copy / "README.md").open("a") as readme:
        readme.write("\n[a](docs/no-page.md) [b](docs/sets.md#no-anchor) [c](no-folder)\n")
    built = build(copy, tmp_path / "site")
    warnings = [line for line in built.stderr.splitlines() if line.startswith("WARNING")]
    assert built.returncode != 0
    for target in ("no-page", "no-anchor", "no-folder"):
        assert any(target in line for line in warnings), built.stderr
