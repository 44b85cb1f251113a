"""Compiling forms and expressions through a cache that survives kills and is shared between jobs.

FFCx marks a compile in progress with a C file, which a killed process leaves behind for ever.
So each kernel is compiled in a private folder, which is renamed into the cache once it is whole.
That needs no locks, which some parallel file systems lack.
"""

import functools
import shutil
import sysconfig
import tempfile
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from mpi4py import MPI

import dolfinx.jit
import ffcx
import ffcx.naming
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import EntityMap

from fe_opt.assembly.compiler_flags import accepts, candidate_flags, compiler_command
from fe_opt.assembly.dependency_cache import DependencyCache
from fe_opt.errors import Error, ProblemError
from fe_opt.interrupts import check_signals
from fe_opt.parallel import Array, on_root

type Source = ufl.Form | tuple[ufl.core.expr.Expr, Array]

# FFCx reads its files only once too, but formats the options for its log at each call.
_ffcx_defaults = functools.cache(ffcx.get_options)


def compile_form(
    cache: DependencyCache, form: ufl.Form, entity_maps: Sequence[EntityMap] = ()
) -> fem.Form:
    """`dolfinx.fem.form` with the problem's options. Collective."""
    return through_cache(
        cache.comm,
        form,
        lambda **options: fem.form(form, entity_maps=list(entity_maps), **options),
        cache.form_compiler_options,
        cache.jit_options,
    )


def compile_expression(comm: MPI.Comm, expression: Any, points: Array) -> fem.Expression:
    """`dolfinx.fem.Expression` at rows of reference points. Collective."""
    return through_cache(
        comm,
        (expression, points),
        lambda **options: fem.Expression(expression, points, comm, **options),
        {},
        {},
    )


def through_cache[T](
    comm: MPI.Comm,
    source: Source,
    load: Callable[..., T],
    form_compiler_options: Mapping[str, Any],
    jit_options: Mapping[str, Any],
) -> T:
    """Compile on rank 0 unless it is cached, and call `load` with DOLFINx's options to find it."""
    check_signals(comm)
    compiler = {**form_compiler_options, "scalar_type": np.float64}
    jit = dolfinx.jit.get_options(dict(jit_options))
    candidates = candidate_flags(comm, jit["cffi_extra_compile_args"])
    try:
        chosen = on_root(comm, lambda: _provide_first(source, compiler, jit, candidates))
        jit |= comm.bcast(chosen)
        return load(form_compiler_options=compiler, jit_options=jit)
    except Exception as error:
        check_signals(comm)  # Ctrl-C also kills the compiler, which is then not to blame.
        if isinstance(error, Error):
            raise
        raise _explained(source, error) from error


def _provide_first(
    source: Source, compiler: dict[str, Any], jit: dict[str, Any], candidates: list[list[str]]
) -> dict[str, Any]:
    """The options that find the kernel, with the first flags for which it is or can be compiled."""
    for flags in candidates:
        # Warnings about generated code mean nothing to users.
        chosen = jit | {"cffi_extra_compile_args": [*flags, "-w"]}
        chosen["cache_dir"] = jit["cache_dir"] / "fe_opt" / _key(source, compiler, chosen)
        if _is_whole(chosen["cache_dir"]):
            break
        if flags is candidates[-1] or accepts(compiler_command(), tuple(flags)):
            _compile(source, compiler, chosen)
            break
    return chosen


def _key(source: Source, compiler: dict[str, Any], jit: dict[str, Any]) -> str:
    """All that FFCx's name for the module depends on, so that a folder holds only one."""
    settings = [
        sorted((_ffcx_defaults() | compiler).items()),
        jit["cffi_extra_compile_args"],
        jit["cffi_debug"],
        sysconfig.get_config_vars("CFLAGS", "SOABI"),
    ]
    return ffcx.naming.compute_signature([source], str(settings))


def _compile(source: Source, compiler: dict[str, Any], jit: dict[str, Any]) -> None:
    folder = jit["cache_dir"]
    try:
        folder.parent.mkdir(parents=True, exist_ok=True)
        private = tempfile.TemporaryDirectory(".partial", ".", folder.parent, True)
    except OSError as error:
        raise Error(
            f"Cannot write to the cache of compiled forms, {folder.parent}: {error.strerror}. "
            "Set XDG_CACHE_HOME to a writable folder."
        ) from error
    with private as name:
        built = Path(name, "built")  # Unlike its parent, it gets the user's usual permissions.
        dolfinx.jit.ffcx_jit(MPI.COMM_SELF, source, compiler, jit | {"cache_dir": built})
        try:
            if folder.exists() and not _is_whole(folder):  # Clusters purge old files one by one.
                folder.rename(Path(name, "damaged"))
            built.rename(folder)
        except OSError:
            if not _is_whole(folder):  # Otherwise another job was faster.
                raise


def _is_whole(folder: Path) -> bool:
    try:
        return {".c", ".cached", ".so"} <= {file.suffix for file in folder.iterdir()}
    except OSError:
        return False


def _explained(source: Source, error: Exception) -> Error:
    compiler = compiler_command()[0]
    if shutil.which(compiler) is None:
        return Error(
            f"Forms are compiled as they are needed, but the C compiler {compiler!r} is missing. "
            "Install it, or name another in the environment variable CC."
        )
    kind = "A form" if isinstance(source, ufl.Form) else "An expression"
    return ProblemError(f"{kind} could not be compiled: {type(error).__name__}: {error}")
