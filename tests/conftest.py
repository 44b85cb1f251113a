"""Lets the same tests run serially and under mpiexec, with one report and no hangs."""

import faulthandler
import functools
import importlib.metadata
import itertools
import json
import os
import sys
import tempfile
import time
from collections import defaultdict
from pathlib import Path

from mpi4py import MPI

import pytest

# A communicator of our own, so that this file's messages never match a test's.
RANKS = MPI.COMM_WORLD.Dup()

# For each form that it compiles, setuptools scans every installed package several times.
importlib.metadata.entry_points = functools.cache(importlib.metadata.entry_points)

_CASES = "some: every test, with each third of its parametrised cases; others: those left out"


def pytest_addoption(parser):
    parser.addini("hang_seconds", "end the run if one test takes longer", default="900")
    parser.addini("grace_seconds", "how long a failed rank waits for the others", default="30")
    parser.addoption("--cases", choices=("all", "some", "others"), default="all", help=_CASES)


def pytest_collection_modifyitems(config, items):
    if (wanted := config.getoption("cases")) == "all":
        return
    counters, kept, left = defaultdict(itertools.count), [], []
    for item in items:
        is_sampled = next(counters[item.path, item.originalname]) % 3 == 0
        (kept if is_sampled == (wanted == "some") else left).append(item)
    config.hook.pytest_deselected(items=left)
    items[:] = kept


@pytest.hookimpl(tryfirst=True)
def pytest_configure(config):
    # A child process that inherited these would take itself for a rank of this job.
    for name in [name for name in os.environ if name.startswith("PMI_")]:
        del os.environ[name]
    compile_cheaply(config)
    terminal = os.fdopen(os.dup(2), "w")  # stays clear of pytest's capturing
    config.pluginmanager.register(Watchdog(config, terminal))
    if RANKS.size > 1:
        config.pluginmanager.register(Lockstep(config, terminal))
    if RANKS.rank > 0:
        # pytest's reporter is created next, and writes to whatever this is then.
        sys.stdout = Path(os.devnull).open("w")  # noqa: SIM115


def compile_cheaply(config):
    """-O1 compiles faster, and runs the tests as fast; -O0 does not. Children inherit the file."""
    home = tempfile.TemporaryDirectory()
    config.add_cleanup(home.cleanup)
    options = Path(home.name, "dolfinx", "dolfinx_jit_options.json")
    options.parent.mkdir()
    options.write_text(json.dumps({"cffi_extra_compile_args": ["-O1", "-g0"]}))
    os.environ["XDG_CONFIG_HOME"] = home.name


@pytest.fixture
def shared_path(tmp_path_factory):
    """An empty temporary folder that is the same on all ranks."""
    return RANKS.bcast(tmp_path_factory.mktemp("shared") if RANKS.rank == 0 else None)


class Watchdog:
    """Prints the stack and exits when a test is stuck, even inside MPI. mpiexec ends the rest."""

    def __init__(self, config, terminal):
        self.seconds = float(config.getini("hang_seconds"))
        self.terminal = terminal

    def rewind(self):
        faulthandler.dump_traceback_later(self.seconds, exit=True, file=self.terminal)

    @pytest.hookimpl(tryfirst=True)
    def pytest_collectstart(self):
        self.rewind()

    @pytest.hookimpl(tryfirst=True)
    def pytest_runtest_setup(self):
        self.rewind()

    @pytest.hookimpl(tryfirst=True)
    def pytest_runtest_teardown(self):
        self.rewind()  # pytest stops the timer after a failure


class Lockstep:
    """Makes the ranks run the same tests and agree on each outcome."""

    def __init__(self, config, terminal):
        self.grace = float(config.getini("grace_seconds"))
        self.terminal = terminal

    def abort(self, message):
        print(f"\nRank {RANKS.rank} ends the run: {message}", file=self.terminal, flush=True)
        time.sleep(1)  # mpiexec drops the output that it has not yet forwarded
        MPI.COMM_WORLD.Abort(1)

    def pytest_collection_modifyitems(self, config, items):
        serial = [item for item in items if item.get_closest_marker("serial")]
        config.hook.pytest_deselected(items=serial)
        items[:] = [item for item in items if not item.get_closest_marker("serial")]

    def pytest_collection_finish(self, session):
        mine = ([item.nodeid for item in session.items], session.testsfailed)
        if any(theirs != mine for theirs in RANKS.allgather(mine)):
            self.abort("the ranks collected different tests.")

    @pytest.hookimpl(wrapper=True, tryfirst=True)
    def pytest_runtest_makereport(self):
        report = yield
        self.wait_for_all(report)
        results = RANKS.allgather((report.outcome, report.longreprtext))
        outcomes = [outcome for outcome, _ in results]
        if len(set(outcomes)) > 1 or report.failed:
            failures = {}
            for rank, (outcome, text) in enumerate(results):
                if outcome != "passed":
                    failures.setdefault(text, rank)
            report.outcome = "failed"
            report.longrepr = "\n\n".join(
                [f"Outcome by rank: {', '.join(outcomes)}"]
                + [f"On rank {rank}:\n{text}" for text, rank in failures.items()]
            )
        return report

    def wait_for_all(self, report):
        """A rank that left a test early may have left the others in a collective call."""
        arrival, start = RANKS.Ibarrier(), time.monotonic()
        while not arrival.Test():
            if report.outcome != "passed" and time.monotonic() - start > self.grace:
                self.abort(
                    f"{report.nodeid} {report.outcome} here, and another rank is still in it.\n"
                    f"{report.longreprtext}"
                )
            time.sleep(0.001)
