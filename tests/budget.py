"""A pytest plugin that counts compiled solvers, since they are nearly all of the suite's time.

JAX writes out each program that it compiles, in child processes too. Those that hold the solver
count. `--most-compilations` sets a limit, and `--compilations` lists the tests that spend them.
"""

import os
import tempfile
from pathlib import Path

import jax
import pytest

_SOLVER = (b"module @jit__solve ", b"func.func private @_solve(")
_FOLDER = "JAX_DUMP_IR_TO"


def take_count(folder):
    """How many solvers have been written to `folder` since the last count."""
    count = 0
    for path in Path(folder).rglob("*.mlir"):
        text = path.read_bytes()
        count += any(mark in text for mark in _SOLVER)
        path.unlink()
    return count


class Budget:
    def __init__(self, config):
        self.most = config.getoption("--most-compilations")
        self.listed = config.getoption("--compilations")
        self.folder, self.unreported, self.spent = tempfile.TemporaryDirectory(), 0, {}
        jax.config.update("jax_dump_ir_to", self.folder.name)
        os.environ[_FOLDER] = os.path.join(self.folder.name, "children")

    def pytest_unconfigure(self):
        self.folder.cleanup()

    @pytest.fixture
    def compilations(self):
        """A function that says how many solvers were compiled since it was last called."""

        def since():
            count = take_count(self.folder.name)
            self.unreported += count
            return count

        since()
        return since

    @pytest.hookimpl(wrapper=True)
    def pytest_runtest_makereport(self):
        report = yield
        # xdist carries a report's attributes from its workers.
        report.compilations, self.unreported = self.unreported + take_count(self.folder.name), 0
        return report

    def pytest_runtest_logreport(self, report):
        if count := getattr(report, "compilations", 0):
            self.spent[report.nodeid] = self.spent.get(report.nodeid, 0) + count

    @property
    def exceeded(self):
        return self.most is not None and sum(self.spent.values()) > self.most

    def pytest_sessionfinish(self, session):
        if self.exceeded and session.exitstatus == pytest.ExitCode.OK:
            session.exitstatus = pytest.ExitCode.TESTS_FAILED

    def pytest_terminal_summary(self, terminalreporter):
        if self.listed or self.exceeded:
            for name, count in sorted(self.spent.items()):
                terminalreporter.line(f"{count:3} {name}")
        line = f"{sum(self.spent.values())} solvers compiled"
        if self.most is not None:
            line += f"; the limit is {self.most}"
        terminalreporter.line(line, red=self.exceeded)


def pytest_addoption(parser):
    parser.addoption("--most-compilations", type=int, help="fail if more solvers are compiled")
    parser.addoption("--compilations", action="store_true", help="list the tests that compile")


def pytest_configure(config):
    config.pluginmanager.register(Budget(config))
