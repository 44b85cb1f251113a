"""No array that grows with the mesh goes into one of MPI's pickled messages, which end at 2 GiB."""

import pickle

from mpi4py import MPI

import pytest
import ufl
from cases import distance, field, integral, lagrange, minimize, square, tracking

import fe_opt as fo


@pytest.fixture(autouse=True)
def small_messages():
    """Here they end at 1 kB."""
    sizes = [0]

    def dumps(message):
        sizes.append(len(data := pickle.dumps(message)))
        return data

    MPI.pickle.__init__(dumps, pickle.loads)
    yield
    MPI.pickle.__init__()
    assert max(sizes) < 1024


def test_saving_and_loading(shared_path):
    V = lagrange(square(24).mesh)
    saved, loaded = field(V, lambda x: x[0] + 2 * x[1]), field(V)
    fo.save(shared_path / "u.zip", {"u": saved})
    fo.load(shared_path / "u.zip", {"u": loaded})
    assert distance(loaded.x.array, saved.x.array) < 1e-14


def test_refining():
    finer = fo.refine(square(24)).mesh
    assert finer.topology.index_map(2).size_global == 4 * 2 * 24**2
    assert integral(2 * ufl.dx(finer)) == pytest.approx(2)


def test_a_serial_optimiser():
    gathered, spread = (tracking(24, alpha=1e-2).reduced for _ in range(2))
    found = minimize(gathered, method="scipy:trust-ncg").value
    assert found == pytest.approx(minimize(spread, method="newton").value)
