"""`fe-opt list`."""

from argparse import Namespace

from fe_opt.cli.problem_file import ProblemFile, built_in_names
from fe_opt.cli.reply import FORMAT, SUCCESS, Reply, table
from fe_opt.cli.values import to_text


def list_problems(_: Namespace) -> Reply:
    """Each built-in problem, with its first line and its parameters' defaults."""
    entries, rows = [], []
    for file in map(ProblemFile, built_in_names()):
        parameters = file.parameters({})
        entries.append(
            {"name": file.name, "description": file.description, "parameters": parameters}
        )
        rows.append((file.name, file.description.partition("\n")[0]))
        rows.append(("", "  " + " ".join(f"{k}={to_text(v)}" for k, v in parameters.items())))
    return Reply(SUCCESS, {"format": FORMAT, "problems": entries}, table(rows))
