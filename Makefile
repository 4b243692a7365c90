# Each target makes its own virtual environment. Choose the interpreter with PYTHON=python3.13.
PYTHON ?= python3

.PHONY: demo test strict bench docs

demo: .venv-demo/installed
	.venv-demo/bin/python examples/robust_classifier.py

test: .venv-test/installed docs
	.venv-test/bin/ruff check .
	.venv-test/bin/ruff format --check .
	.venv-test/bin/mypy
	.venv-test/bin/python -m pytest -q -n 2 --dist loadfile

# The leak checker turns JAX's caches off, so this is much slower than `make test`.
strict: .venv-test/installed
	JAX_CHECK_TRACER_LEAKS=1 .venv-test/bin/python -m pytest -q -n 2 --dist loadfile

# Add PROBLEMS=folder and GAMES=folder to run public test problems too; see docs/benchmarks.md.
bench: .venv-bench/installed
	for name in speed first_call costs large sparse kinks reliability rates outer_loops; do \
		.venv-bench/bin/python -m benchmarks.$$name || exit 1; \
	done
	$(if $(GAMES),.venv-bench/bin/python -m benchmarks.sparse $(GAMES))
	$(if $(PROBLEMS),.venv-bench/bin/python -m benchmarks.public $(PROBLEMS))

# Open build/site/index.html afterwards. A broken link or anchor fails the build.
docs: .venv-test/installed
	.venv-test/bin/python -m mkdocs build --strict

.PRECIOUS: .venv-%/installed
.venv-%/installed: pyproject.toml
	$(PYTHON) -m venv .venv-$*
	.venv-$*/bin/python -m pip install --quiet --editable ".[$*]"
	touch $@
