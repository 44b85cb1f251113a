"""The cache of compiled kernels, when compiles are cut short, files are lost and jobs race."""

import shutil

import dolfinx.jit
import numpy as np
import pytest
import ufl
from cases import WORLD, square

import fe_opt as fo
from fe_opt.output.cellwise import lagrange_parts


@pytest.fixture
def cache(shared_path, monkeypatch):
    monkeypatch.setitem(dolfinx.jit.DOLFINX_DEFAULT_JIT_OPTIONS, "cache_dir", (shared_path, ""))
    monkeypatch.setitem(dolfinx.jit.DOLFINX_DEFAULT_JIT_OPTIONS, "timeout", (1, ""))
    return shared_path / "fe_opt"


def form_is_right():
    x = ufl.SpatialCoordinate(square(2).mesh)
    return fo.evaluate(x[0] * ufl.dx) == pytest.approx(0.5)


def expression_is_right():
    [copy] = lagrange_parts(3 * ufl.SpatialCoordinate(square(2).mesh)[1])
    return np.allclose(copy.x.array, 3 * copy.function_space.tabulate_dof_coordinates()[:, 1])


@pytest.mark.parametrize("is_right", [form_is_right, expression_is_right])
def test_a_kernel_is_compiled_once_and_again_if_it_loses_a_file(is_right, cache, monkeypatch):
    assert is_right()
    [library] = cache.glob("*/*.so")
    with monkeypatch.context() as patch:
        patch.setenv("CC", "false")
        assert is_right()
    WORLD.barrier()
    if WORLD.rank == 0:
        library.unlink()
    assert is_right()
    assert [*cache.rglob("*.so")] == [library]


@pytest.mark.parametrize("is_right", [form_is_right, expression_is_right])
def test_nothing_unfinished_is_ever_in_the_cache(is_right, cache, monkeypatch):
    """What the compiler sees is what a kill at that moment would leave."""
    compiler, seen = cache.with_name("cc"), cache.with_name("seen")
    if WORLD.rank == 0:
        compiler.write_text(f"#!/bin/sh\nls '{cache}' > '{seen}'\nexit 1\n")
        compiler.chmod(0o755)
    WORLD.barrier()
    monkeypatch.setenv("CC", str(compiler))
    with pytest.raises(fo.ProblemError, match="could not be compiled"):
        is_right()
    assert seen.read_text() == ""


def test_the_slower_of_two_jobs_takes_the_kernel_of_the_faster(cache, monkeypatch):
    assert form_is_right()
    [entry], aside = cache.iterdir(), cache.with_name("aside")
    WORLD.barrier()
    if WORLD.rank == 0:
        entry.rename(aside)
    compile_kernel = dolfinx.jit.ffcx_jit

    def overtaken(*arguments, **options):
        if WORLD.rank == 0 and not entry.exists():
            shutil.copytree(aside, entry)
        return compile_kernel(*arguments, **options)

    monkeypatch.setattr(dolfinx.jit, "ffcx_jit", overtaken)
    assert form_is_right()
    assert [*cache.iterdir()] == [entry]
