"""Kernels use the processor's own instructions, and never reach one that may lack them."""

import dolfinx.jit
import numpy as np
import pytest
import ufl
from cases import WORLD, square
from dolfinx import fem

from fe_opt.assembly import compiler_flags, jit
from fe_opt.assembly.compiler_flags import NATIVE, PORTABLE, processor
from fe_opt.assembly.dependency_cache import DependencyCache

X86 = "processor\t: 0\nmodel name\t: A\ncpu MHz\t: 2600\nflags\t: sse2 avx2\n\nprocessor\t: 1\n"
ARM = "processor\t: 0\nFeatures\t: fp asimd\nCPU part\t: 0xd0c\n"


@pytest.fixture(autouse=True)
def defaults(shared_path, monkeypatch):
    """An empty cache, and none of the suite's own options."""
    monkeypatch.setitem(dolfinx.jit.DOLFINX_DEFAULT_JIT_OPTIONS, "cache_dir", (shared_path, ""))
    monkeypatch.setattr(dolfinx.jit, "_load_options", lambda: ({}, {}))


@pytest.fixture
def move_to(tmp_path_factory, monkeypatch):
    def move(description):
        file = tmp_path_factory.mktemp("node") / "cpuinfo"
        if description is not None:
            file.write_text(description)
        monkeypatch.setattr(compiler_flags, "CPU_INFO", file)
        return processor(file)

    return move


@pytest.fixture
def flags_used(shared_path, monkeypatch):
    """Compiles a form, and gives the flags that the compiler got; none if it was in the cache."""
    log, real = shared_path / "log", " ".join(compiler_flags.compiler_command())
    script = f"""
    case "$*" in *"${{REFUSED:-no flag}}"*) exit 1;; *" -c "*) echo "$@" > '{log}';; esac
    exec {real} "$@"
    """
    if WORLD.rank == 0:
        (shared_path / "cc").write_text(f"#!/bin/sh{script}")
        (shared_path / "cc").chmod(0o755)
    WORLD.barrier()
    monkeypatch.setenv("CC", str(shared_path / "cc"))

    def compile_and_read(**options):
        WORLD.barrier()
        if WORLD.rank == 0:
            log.write_text("")
        form = ufl.SpatialCoordinate(square(2).mesh)[0] * ufl.dx
        compiled = jit.compile_form(DependencyCache(WORLD, jit_options=options), form)
        assert WORLD.allreduce(fem.assemble_scalar(compiled)) == pytest.approx(0.5)
        return log.read_text().partition("-std=c17")[2].split()

    return compile_and_read


def test_a_processor_is_known_by_its_model_and_instructions_alone(move_to):
    unlike = [
        X86,
        X86.replace(" avx2", ""),
        X86.replace(": A", ": B"),
        ARM,
        ARM.replace("d0", "d4"),
    ]
    assert len({*map(move_to, unlike)} - {None}) == len(unlike)
    assert move_to(X86.replace("2600", "1200")) == move_to(X86)


def test_unlike_nodes_share_a_cache_but_no_kernel(move_to, flags_used, monkeypatch):
    if not compiler_flags.accepts(compiler_flags.compiler_command(), (NATIVE,)):
        pytest.skip(f"the compiler lacks {NATIVE}")
    for node in (X86, X86.replace(" avx2", "")):
        move_to(node)
        assert {*PORTABLE, NATIVE} <= {*flags_used()}
    move_to(X86)
    monkeypatch.setenv("CC", "no-such-cc")
    assert flags_used() == []


@pytest.mark.parametrize("description", [None, "processor\t: 0\ncpu\t: POWER9\n"])
def test_an_unknown_processor_gets_portable_kernels(description, move_to, flags_used):
    move_to(description)
    assert flags_used() == [*PORTABLE, "-w"]


@pytest.mark.skipif(WORLD.size == 1, reason="needs several ranks")
@pytest.mark.parametrize("other", [ARM, None])
def test_ranks_on_unlike_nodes_get_portable_kernels(other, move_to, flags_used):
    move_to(X86 if WORLD.rank == 0 else other)
    assert flags_used() == [*PORTABLE, "-w"]


def test_a_compiler_without_the_flag_makes_portable_kernels(move_to, flags_used, monkeypatch):
    move_to(X86)
    monkeypatch.setenv("REFUSED", NATIVE)
    assert flags_used() == [*PORTABLE, "-w"]
    assert flags_used() == []


def test_the_users_flags_stand_even_if_they_are_the_defaults_of_dolfinx(flags_used, monkeypatch):
    assert flags_used(cffi_extra_compile_args=["-O2", "-g0"]) == ["-O2", "-g0", "-w"]
    in_file = {"cffi_extra_compile_args": ["-O1"]}
    monkeypatch.setattr(dolfinx.jit, "_load_options", lambda: (in_file, {}))
    assert flags_used() == ["-O1", "-w"]


def test_the_flags_change_no_digit():
    V = fem.functionspace(square(3).mesh, ("Lagrange", 2))
    u, v = fem.Function(V), ufl.TestFunction(V)
    u.interpolate(lambda x: np.sin(x[0] + 2 * x[1]))
    F = ufl.sqrt(1 + u**2) * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx(degree=4)
    fast, plain = (
        fem.assemble_matrix(jit.compile_form(cache, ufl.derivative(F, u))).data.copy()
        for cache in (
            DependencyCache(WORLD),
            DependencyCache(WORLD, jit_options={"cffi_extra_compile_args": ["-O0"]}),
        )
    )
    assert np.array_equal(fast, plain)
