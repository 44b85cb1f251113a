"""The C compiler's flags: as fast as is safe for every processor that may load the kernel."""

import functools
import hashlib
import itertools
import os
import shlex
import subprocess
import sysconfig
from pathlib import Path

from mpi4py import MPI

import dolfinx.jit

# Fusing a product with a sum would make the round-off depend on the processor.
PORTABLE = ("-O3", "-g0", "-fno-math-errno", "-ffp-contract=off")
NATIVE = "-march=native"
CPU_INFO = Path("/proc/cpuinfo")
_INSTRUCTIONS = {"flags", "Features"}  # on x86, and on ARM
_MODEL = {"vendor_id", "cpu family", "model", "model name", "CPU implementer", "CPU part"}


def candidate_flags(comm: MPI.Comm, given: list[str]) -> list[list[str]]:
    """Sets of flags that suit all ranks, the fastest first. Collective.

    `given` are those of DOLFINx's options, which stand if the user chose them.
    """
    if given is not dolfinx.jit.DOLFINX_DEFAULT_JIT_OPTIONS["cffi_extra_compile_args"][0]:
        return [list(given)]
    ours = processor(CPU_INFO)
    if set(comm.allgather(ours)) != {ours} or ours is None:
        return [[*PORTABLE]]
    # Nothing reads the macro. It brings what "native" means here into the key of the cache.
    return [[*PORTABLE, NATIVE, f"-DFE_OPT_PROCESSOR_{ours}"], [*PORTABLE]]


@functools.cache
def processor(cpu_info: Path) -> str | None:
    """A hash of this node's model of processor and its instructions, if they are known.

    The compiler is not asked, since a node needs none while its kernels are in the cache.
    """
    try:
        with cpu_info.open(errors="replace") as file:
            lines = [line.partition(":") for line in itertools.takewhile(str.strip, file)]
    except OSError:
        return None
    first_core = {name.strip(): value.split() for name, _, value in lines}
    if not any(map(first_core.get, _INSTRUCTIONS)):
        return None
    identity = [first_core.get(name) for name in sorted(_INSTRUCTIONS | _MODEL)]
    return hashlib.sha256(str(identity).encode()).hexdigest()[:16]


def compiler_command() -> tuple[str, ...]:
    """The C compiler that CFFI calls."""
    return tuple(shlex.split(os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc"))


@functools.cache
def accepts(command: tuple[str, ...], flags: tuple[str, ...]) -> bool:
    """Whether a compiler takes these flags."""
    trial = [*command, *flags, "-E", "-x", "c", os.devnull]
    try:
        result = subprocess.run(trial, capture_output=True, check=False)
    except OSError:
        return False
    if result.returncode < 0:  # Killed, as by Ctrl-C: that is no answer to remember.
        result.check_returncode()
    return result.returncode == 0
