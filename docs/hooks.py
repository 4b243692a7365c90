"""A MkDocs hook that lays the site out like the repository.

Each file keeps its path from the repository's root. So the README is the home page, and a relative
link means the same on the site as in a clone.
"""

from pathlib import Path

from mkdocs.structure.files import File, Files
from nbconvert import MarkdownExporter

ROOT = Path(__file__).parent.parent

# What the site takes from outside docs/, besides the notebooks. A link to any other file fails.
OUTSIDE = [
    "README.md",
    "CONTRIBUTING.md",
    "CITATION.cff",
    "notebooks/README.md",
    "tests/scripts/processes.py",
]


class Notebook(File):
    """A page that links name by its .ipynb file."""

    def is_documentation_page(self):
        return True


def notebook_files(path, config):
    """The page for a notebook, and the pictures of its stored outputs. Nothing is executed."""
    resources = {"output_files_dir": path.stem}
    text, resources = MarkdownExporter().from_filename(str(path), resources)
    yield Notebook.generated(config, f"notebooks/{path.name}", content=text)
    for name, picture in resources["outputs"].items():
        yield File.generated(config, f"notebooks/{Path(name).as_posix()}", content=picture)


def on_files(files, config):
    def from_root(uri, **options):
        return File(uri, str(ROOT), config.site_dir, config.use_directory_urls, **options)

    laid_out = [from_root(uri) for uri in OUTSIDE]
    for file in files:
        if file.src_dir == config.docs_dir:  # and not the theme's
            file = from_root(f"docs/{file.src_uri}", inclusion=file.inclusion)
        laid_out.append(file)
    for path in sorted(ROOT.glob("notebooks/*.ipynb")):
        laid_out += notebook_files(path, config)
    return Files(laid_out)
