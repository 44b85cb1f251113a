"""Letting a library read in a process of its own, where it may crash, hang or exhaust memory."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

from fe_opt.errors import InputError

_SECONDS = 20
_LIMITS = """
import resource, sys
resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
if resource.getrlimit(resource.RLIMIT_AS)[0] < 0:
    resource.setrlimit(resource.RLIMIT_AS, ({memory}, -1))
sys.excepthook = lambda kind, *_: print(
    "it announces more than it holds" if issubclass(kind, MemoryError) else "it is damaged",
    file=sys.stderr,
)
"""


def run_apart(library: str, script: str, name: str, content: bytes) -> bytes:
    """Run `script` on a copy, `sys.argv[1]`. It may exit with a cause, or write `out.msh`."""
    limits = _LIMITS.format(memory=10**9 + 200 * len(content))
    paths = os.pathsep.join(str(Path(each).resolve()) for each in sys.path)
    threads = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    seconds = _SECONDS + len(content) // 10**5
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, name).write_bytes(content)
        try:
            done = subprocess.run(
                [sys.executable, "-c", limits + script, name],
                cwd=folder,
                env=os.environ | threads | {"PYTHONPATH": paths},
                input=b"",
                capture_output=True,
                timeout=seconds,
            )
        except subprocess.TimeoutExpired:
            raise InputError(f"it seems damaged: {library} did not finish in {seconds} s") from None
        if done.returncode:
            said = done.stderr.decode(errors="replace").strip().rpartition("\n")[2]
            raise InputError(said if done.returncode == 1 else f"it is damaged: {library} crashed")
        return result.read_bytes() if (result := Path(folder, "out.msh")).exists() else b""
