"""Compiling forms through a cache that survives kills and can be shared between jobs.

FFCx marks a compile in progress with a C file, which a killed process leaves behind for ever.
We hold a lock on the form's own folder, which the system releases whatever happens.
"""

import contextlib
import fcntl
import os
import shlex
import shutil
import sysconfig
from collections.abc import Sequence
from pathlib import Path

import dolfinx.jit
import ufl
from dolfinx import fem
from dolfinx.mesh import EntityMap

from fe_opt.algebra.workspace import Workspace
from fe_opt.errors import Error, ProblemError
from fe_opt.parallel import on_root


def compile_form(
    workspace: Workspace, form: ufl.Form, entity_maps: Sequence[EntityMap] = ()
) -> fem.Form:
    """`dolfinx.fem.form` with the workspace's options. Collective."""
    options = dolfinx.jit.get_options(dict(workspace.jit_options))
    # Warnings about generated code mean nothing to users.
    options["cffi_extra_compile_args"] = [*options["cffi_extra_compile_args"], "-w"]
    folder = options["cache_dir"] / "fe_opt" / form.signature()[:32]
    with contextlib.ExitStack() as held:
        on_root(workspace.comm, lambda: _claim(folder, held))
        try:
            return fem.form(
                form,
                entity_maps=list(entity_maps),
                form_compiler_options=dict(workspace.form_compiler_options),
                jit_options=options | {"cache_dir": folder},
            )
        except Exception as error:
            # Only rank 0 has seen the compiler's own message.
            raise workspace.comm.bcast(_explained(error)) from error


def _claim(folder: Path, held: contextlib.ExitStack) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock = held.enter_context((folder / "lock").open("a"))
    except OSError as error:
        raise Error(
            f"Cannot write to the cache of compiled forms, {folder.parent}: {error.strerror}. "
            "Set XDG_CACHE_HOME to a writable folder."
        ) from error
    try:
        fcntl.flock(lock, fcntl.LOCK_EX)
    except OSError:
        return  # Some parallel file systems have no locks; then nothing is safe to remove.
    for source in folder.glob("*.c"):
        if not source.with_suffix(".c.cached").exists():
            source.unlink()


def _explained(error: Exception) -> Error:
    compiler = shlex.split(os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc")[0]
    if shutil.which(compiler) is None:
        return Error(
            f"Forms are compiled as they are needed, but the C compiler {compiler!r} is missing. "
            "Install it, or name another in the environment variable CC."
        )
    return ProblemError(f"A form could not be compiled: {type(error).__name__}: {error}")
