"""The manual's examples run and give the right numbers, and its commands and links exist."""

import re
import shlex
import shutil
from pathlib import Path

import numpy as np
import pytest
from cases import WORLD, distance, integral
from matplotlib import pyplot
from pytest import approx

import fe_opt as fo
from fe_opt.cli.arguments import parse_arguments, split_petsc_options
from fe_opt.cli.problem_file import ProblemFile, built_in_names
from fe_opt.cli.settings import read_settings

ROOT = Path(__file__).parents[2]
PAGES = {path.stem: path for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}
# For −Δu = 1 on the unit square, from its Fourier series.
CENTRE, MEAN = 0.0736713533, 0.0351442537


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", PAGES[page].read_text("utf-8"), re.DOTALL)


def check_pdes(ring, flow, mean, inflow, u, x, dx, ufl, **_):
    assert integral(ring * ufl.sin(2 * np.pi * x[0]) * dx) == approx(0.5 / (1 + 4 * np.pi**2), 1e-3)
    assert integral(flow[1] * dx) == approx(1 - 2 * np.tanh(0.5), 1e-4)
    assert mean == approx(3 - 4j)
    assert inflow == approx(integral((u**3 - 1) * dx))


def check_contact(by_depth, force, w, **_):
    assert distance(w.x.array) == 0.25
    assert -1 < by_depth < -0.5
    assert force == approx(1e7, 1e-10)


def check_controls(test, J, u, **_):
    assert test.passed
    assert fo.evaluate(J) > fo.evaluate(fo.point_value(u, (0.5, 0.2))) > 0.5


def check_points(profile, slope, fitted, a, heights, ends, mesh, **_):
    assert (profile.shape, slope.shape, profile.argmax()) == ((101,), (2,), approx(30, abs=3))
    assert fitted.converged
    assert a.value == approx(1, 1e-4)
    owned = ends < mesh.topology.index_map(0).size_local
    assert heights == approx(WORLD.allreduce(owned.sum()) / 2)


def check_optimising(result, q, sparse, source, misfit, beta, s, gap, dx, ufl, **_):
    assert sparse.converged
    assert 0.2 < integral(ufl.conditional(ufl.eq(source, 0), 1.0, 0.0) * dx) < 0.8
    assert 0 < integral(misfit + beta * abs(s) * ufl.dS) - (beta - 2 * beta**2) < gap < 1e-4
    assert integral(q * dx) == approx(5, 1e-5)
    assert result.multipliers[0] > 0


def check_solvers(convected, residual, w, V, **_):
    found = w.x.array.copy()
    assert 3 < convected.counts["linear_iterations"] < 15
    fo.PDE(residual, w, [fo.Dirichlet(V, 0.0)]).solve()
    assert distance(found, w.x.array) < 1e-10


def check_stages(slope, change, fitted, spread, average, test, dx, **_):
    assert (slope, integral(change * dx)) == approx((-MEAN, -MEAN), 1e-3)
    assert fitted.converged
    assert spread == approx(np.var([1, 2, 3]) * (MEAN / 2) ** 2, 1e-2)
    assert average == approx(2)
    assert test.passed


def check_eigenvalues(lowest, by_tension, tuned, tension, fourth, **_):
    assert (lowest, by_tension, fourth) == approx(np.pi**2 * np.array([2, 2, 8]), 1e-2)
    assert tuned.converged
    assert float(tension) * lowest == approx((2 * np.pi) ** 2, 1e-5)


def check_fixed_point(result, reduced, **_):
    assert result.converged
    assert reduced.residual_history["state"][-1] <= 1e-3


def check_waves(energies, slope, shot, **_):
    # The height is sin(ωt)/ω, with ω = √2·π·c.
    omega = np.sqrt(2) * np.pi
    assert energies == approx([1 / 8] * 21, 1e-3)
    assert np.ptp(energies) < 1e-13
    assert slope == approx(np.cos(omega / 2) / 2 - np.sin(omega / 2) / omega, 3e-3)
    assert shot.counts["factorizations"] == 0


def check_time(result, heating, **_):
    assert result.value < result.history[0]["objective"]
    assert len(heating.values) == 10


def check_history(sag, left, slope, Y, **_):
    Y.value += 1e3
    assert left > 1e-4
    assert slope == approx((sag.value() - left) / 1e3, 1e-3)


def check_adaptivity(run, estimate, finer, finest, **_):
    assert run.value == approx(CENTRE, abs=1.25e-4)
    assert estimate.error > 0
    assert (integral(1 * finer.dx()), integral(1 * finest.ds("top"))) == approx((1, 1))


def check_meshes(area, named, **_):
    assert area == approx(np.pi / 16, 0.02)
    assert integral(1 * named.ds("walls")) == approx(2)


def check_tables(J, **_):
    assert fo.evaluate(J) == approx((1 - CENTRE) ** 2 / 2, 1e-4)


def check_files(copy, u, **_):
    assert distance(copy.x.array, u.x.array) == 0


def check_parallel(reduced, result, **_):
    assert fo.minimize(reduced, checkpoint="heating.zip").iterations == result.iterations > 0


def check_pictures(right, **_):
    assert Path("u.png").exists()
    assert Path("mesh.svg").exists()
    assert WORLD.bcast(right.get_title()) == "flux"
    pyplot.close("all")


def check_problem_files(build, quantities, transient, q, **_):
    string = build(weight=3.0)
    assert string.measure(string.solve())["area"] == approx(0.25)
    assert quantities["objective"] < quantities["relaxed_objective"]
    # Insulated and uniform, so each step of ½ solves 2(u − before) + u³ = 1.
    q.x.array[:] = 1
    halfway = transient.measure(transient.solve())["halfway"]
    assert 2 * halfway + halfway**3 == approx(1)


def check_pyadjoint(rate, bridged, best, reduced, slope, total, **_):
    assert rate == approx(2, abs=0.05)
    assert bridged(best) / bridged.scale == approx(fo.minimize(reduced).value, 1e-5)
    assert (slope, total) == approx((-1, np.log(MEAN) - 0.3), 1e-3)


def check_jax(value, by_q, by_k, curvature, gradient, **_):
    # The cost is MEAN·q/k.
    assert (value, by_k, curvature) == approx((MEAN / 2, -MEAN / 4, MEAN / 4), 1e-3)
    assert (WORLD.allreduce(float(by_q.sum())), gradient["bias"]) == approx([MEAN / 2] * 2, 1e-3)
    assert gradient["slope"] == approx([MEAN / 4] * 2, 1e-3)


@pytest.mark.parametrize("page", [p for p in PAGES if p != "README" and blocks(p, "python")])
def test_the_examples_of_a_page(page, shared_path, monkeypatch):
    if WORLD.rank == 0:
        (shared_path / "meshes").mkdir()
        shutil.copy(ROOT / "meshes/plate.msh", shared_path / "meshes")
        (shared_path / "wells.csv").write_text("x,y,head\n0.5,0.5,1\n")
    monkeypatch.chdir(shared_path)
    names = {}
    for block in dict.fromkeys([blocks("pdes", "python")[0], *blocks(page, "python")]):
        exec(block, names)
    globals()[f"check_{page.replace('-', '_')}"](**names)


@pytest.mark.serial
def test_commands_have_known_options_and_parameters():
    lines = [line for page in PAGES for block in blocks(page, "sh") for line in block.splitlines()]
    commands = [line.partition("fe-opt ")[2] for line in lines if "fe-opt " in line]
    assert len(commands) > 10
    for command in commands:
        arguments = parse_arguments(split_petsc_options(shlex.split(command, comments=True))[0])
        if not (name := getattr(arguments, "problem", ".py")).endswith(".py"):
            assert len(read_settings(ProblemFile(name), arguments)) == len(arguments.set)


@pytest.mark.serial
def test_links_lead_somewhere_and_nothing_is_left_out():
    for page in PAGES.values():
        for link in re.findall(r"\]\((?!https:)([^)\s]+)\)", page.read_text("utf-8")):
            file, _, anchor = link.partition("#")
            target = page.parent / file if file else page
            assert target.exists(), f"{page.name}: {link}"
            headings = re.findall(r"(?m)^#+ (.*)", target.read_text("utf-8")) if anchor else [""]
            anchors = [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
            assert anchor in anchors, f"{page.name}: {link}"
    readme, catalogue = (PAGES[page].read_text("utf-8") for page in ("README", "catalogue"))
    assert [page for page in PAGES if f"docs/{page}.md" not in readme] == ["README"]
    assert [name for name in built_in_names() if f"`{name}`" not in catalogue] == []
    assert f"has {len(built_in_names())} problems" in readme
