"""The entry point: runs a command on all ranks, and gives one answer and one exit status."""

import contextlib
import gc
import signal
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from mpi4py import MPI

from fe_opt.cli.arguments import parse_arguments, split_petsc_options
from fe_opt.cli.failure import describe_failure
from fe_opt.cli.job import Job
from fe_opt.cli.petsc_options import global_petsc_options
from fe_opt.cli.reply import TERMINATED, Reply
from fe_opt.cli.streams import reserve_stdout
from fe_opt.output.text import to_json


def main(argv: Sequence[str] | None = None) -> int:
    """Run `fe-opt`. The status is 0 for success, 1 for a failed solve or check, 2 for bad input."""
    if argv is None:
        # The libraries make many lasting objects, which the collector would keep scanning.
        gc.freeze()
        gc.set_threshold(50_000)
        # PETSc's own handlers print a crash report for these.
        signal.signal(signal.SIGTERM, lambda *_: sys.exit(TERMINATED))
        signal.signal(signal.SIGPIPE, signal.SIG_DFL)
    words, petsc_words = split_petsc_options(sys.argv[1:] if argv is None else argv)
    as_json = "--json" in words
    job = Job(MPI.COMM_WORLD)
    with reserve_stdout() if as_json else contextlib.nullcontext(sys.stdout) as stdout:

        def announce(reply: Reply) -> None:
            if reply.error:
                print(f"fe-opt: {reply.error}", file=sys.stderr, flush=True)
            answer = to_json(reply.document) if as_json else reply.text and f"{reply.text}\n"
            # A terminal that lacks Greek letters should not cost the user the answer.
            encoding = stdout.encoding or "utf-8"
            stdout.write(answer.encode(encoding, "replace").decode(encoding))
            stdout.flush()

        try:
            arguments = parse_arguments(words)
            with warnings.catch_warnings():
                warnings.showwarning = _show_warning
                with global_petsc_options(petsc_words) as arguments.petsc_options:
                    reply = arguments.action(arguments)
        except BaseException as error:
            return job.fail(describe_failure(error), announce)
        return job.finish(reply, announce)


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    if MPI.COMM_WORLD.rank == 0:
        print(f"fe-opt: warning: {message}", file=sys.stderr, flush=True)
