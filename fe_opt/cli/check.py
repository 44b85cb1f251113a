"""`fe-opt check`."""

from argparse import Namespace

from fe_opt.cli.problem_file import ProblemFile
from fe_opt.cli.reply import FAILURE, FORMAT, SUCCESS, Reply
from fe_opt.cli.settings import read_settings
from fe_opt.errors import ProblemError
from fe_opt.reduced.reduced_functional import ReducedFunctional
from fe_opt.reduced.taylor import taylor_test


def check(arguments: Namespace) -> Reply:
    """Run the Taylor test at a problem's starting control."""
    file = ProblemFile(arguments.problem)
    settings = read_settings(file, arguments)
    subject = file.build(settings).subject
    if not isinstance(subject, ReducedFunctional):
        raise ProblemError(
            f"{file.name} has no control, and so no derivative to test. "
            "`fe-opt verify` compares its solution with references."
        )
    test = taylor_test(subject)
    document = {
        "format": FORMAT,
        "problem": file.name,
        "parameters": file.parameters(settings),
        "passed": bool(test.passed),
        "gradient_rate": test.gradient_rate,
        "hessian_rate": test.hessian_rate,
    }
    return Reply(SUCCESS if test.passed else FAILURE, document, str(test))
