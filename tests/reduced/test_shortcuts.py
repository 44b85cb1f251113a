"""A shortcut never changes the answer: random problems with, without, and in plain DOLFINx.

SHORTCUT_SEEDS=500 runs that many seeds. Ten in a row share their forms, and differ in numbers.
"""

import os

from mpi4py import MPI

import numpy as np
import pytest
from cases import WORLD
from random_problems import Plain, RandomProblem

from fe_opt import shortcuts

SEEDS = int(os.environ.get("SHORTCUT_SEEDS", 0))
DRAWS = 10
CASES = [range(first, min(first + DRAWS, SEEDS)) for first in range(0, SEEDS, DRAWS)]


def answers(structure, seeds):
    """For each seed the offset; then the value, and gradient and Hessian action by control."""
    problem = RandomProblem(structure, WORLD)
    reduced = problem.reduced()
    for seed in seeds:
        offset, direction = problem.draw(seed)
        problem.start()
        found = {"value": [np.array(reduced.value())]}
        for name, result in (
            ("gradient", reduced.gradient()),
            ("Hessian", reduced.hessian(direction)),
        ):
            found[name] = [result[problem.q].x.array, result[problem.controls[1]]]
        yield offset, found


def relative_difference(left, right):
    sizes = [np.abs(each).max(initial=0.0) for each in (left - right, right)]
    difference, size = (WORLD.allreduce(each, MPI.MAX) for each in sizes)
    return difference / size


@pytest.mark.parametrize("seeds", CASES or [range(30, 34)], ids=lambda seeds: f"from {seeds[0]}")
def test_shortcuts_change_only_round_off(seeds, record_property):
    structure = seeds[0] // DRAWS
    fast = list(answers(structure, seeds))
    with shortcuts.turned_off():
        slow = list(answers(structure, seeds))
    alone = RandomProblem(structure, MPI.COMM_SELF)
    plain, failures = Plain(alone), []
    for seed, (offset, found), (_, wanted) in zip(seeds, fast, slow, strict=True):
        alone.draw(seed)
        found["DOLFINx"], wanted["DOLFINx"] = found["value"], [np.array(plain.value())]
        for name in found:
            difference = max(map(relative_difference, found[name], wanted[name]))
            record_property(f"{seed} {name} {offset:g}", float(difference))
            # Data with an offset have lost that many digits to begin with, but only once.
            if not difference <= 1e-9 + 1e-12 * offset:
                failures.append(f"seed {seed}, {name}: {difference:.1e} with offsets of {offset:g}")
    assert not failures
