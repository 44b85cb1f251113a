"""Run the workloads beside their rivals, check that all agree, and print the table.

The exit status is 1 if values differ or a run fails. A missed target is only shown, as it depends
on the machine.
"""

import argparse
import math
import statistics
import subprocess
import sys
from dataclasses import replace

from cases import CASES, Case, Target
from job import Figures, Job
from processes import command_seconds, figures_of
from table import print_header, print_row, verdict

NAMES = [*dict.fromkeys(case.job.name for case in CASES), "command"]


def select(choice: str) -> list[Case]:
    """The cases of NAME[:N[:ALPHA]]. A size that is not listed stands in for the smallest."""
    name, *numbers = choice.split(":")
    cases = [case for case in CASES if case.job.name == name]
    if not cases:
        raise ValueError(f"the workloads are {', '.join(NAMES)}")
    if len(numbers) > 2 or (numbers and int(numbers[0]) < 2):
        raise ValueError("expected NAME[:N[:ALPHA]], with N at least 2")
    if numbers:
        n, sizes = int(numbers[0]), {case.job.n for case in cases}
        listed = n if n in sizes else min(sizes)
        cases = [replace(c, job=replace(c.job, n=n)) for c in cases if c.job.n == listed]
    if numbers[1:]:
        cases = [case for case in cases if case.job.alpha == float(numbers[1])]
    if not cases:
        raise ValueError("no case has this α")
    return cases


def take_turns(jobs: list[Job], runs: int) -> dict[Job, list[Figures]]:
    """Run the jobs in turn, as a machine's speed drifts. One that fails is left out."""
    found = {job: [] for job in jobs}
    for _ in range(runs):
        for job in list(found):
            try:
                found[job].append(figures_of(job))
            except subprocess.CalledProcessError as error:
                print(error, file=sys.stderr)
                del found[job]
    return found


def medians(runs: list[Figures]) -> Figures:
    return {key: statistics.median(run[key] for run in runs) for key in runs[0]}


def differences(ours: list[Figures], its: list[Figures], rtol: float) -> list[str]:
    """Every run is checked, since a median would hide a wrong one."""
    found = {
        title: f"{title} DIFFERS: {other[key]:.9e}, not {run[key]:.9e}"
        for run, other in zip(ours, its, strict=True)
        for key, title in (("value", "J"), ("slope", "the slope"))
        if key in run and not math.isclose(run[key], other[key], rel_tol=rtol)
    }
    return list(found.values())


def compare(case: Case, runs: int, most_ranks: float) -> bool:
    """Print the rows of a case, and return whether all ran and found our values."""
    rivals = [(r, [replace(case.job, **changes) for changes in r.variants]) for r in case.rivals]
    rivals = [(rival, jobs) for rival, jobs in rivals if jobs[0].ranks <= most_ranks]
    found = take_turns([case.job, *(job for _, jobs in rivals for job in jobs)], runs)
    if case.job not in found:
        print_row(case.job, "fe_opt", {}, ["FAILED"])
        return False
    ours, is_sound = medians(found[case.job]), True
    print_row(case.job, "fe_opt", ours, [verdict(target, ours, {}) for target in case.targets])
    for rival, jobs in rivals:
        if any(job not in found for job in jobs):
            print_row(case.job, rival.label, {}, ["FAILED"])
            is_sound = False
            continue
        its_runs = min((found[job] for job in jobs), key=lambda each: medians(each)["seconds"])
        wrong = differences(found[case.job], its_runs, rival.rtol) if rival.rtol else []
        its = medians(its_runs)
        print_row(case.job, rival.label, its, [verdict(rival.target, ours, its), *wrong])
        is_sound &= not wrong
    return is_sound


def time_command(runs: int) -> None:
    cold, *warm = command_seconds(runs)
    figures = {"seconds": statistics.median(warm)}
    target = Target("{:.2f} s warm", lambda ours, _: ours["seconds"], most=3)
    remarks = [verdict(target, figures, {}), f"{cold:.1f} s cold"]
    print_row(Job("command", 0), "fe-opt run poisson_control", figures, remarks)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "choices",
        nargs="*",
        metavar="NAME[:N[:ALPHA]]",
        help=f"such as stokes, stokes:16 or cube:45:1e-6; by default all of {', '.join(NAMES)}",
    )
    parser.add_argument("--runs", type=int, default=3, help="how many to take the median of")
    parser.add_argument("--one-rank", action="store_true", help="skip the runs on two ranks")
    arguments = parser.parse_args()
    if arguments.runs < 1:
        parser.error("--runs must be at least 1")
    choices, cases = arguments.choices or NAMES, []
    for choice in choices:
        try:
            cases += [] if choice == "command" else select(choice)
        except ValueError as error:
            parser.error(f"{choice}: {error}")
    print_header()
    most_ranks = 1 if arguments.one_rank else math.inf
    verdicts = [compare(case, arguments.runs, most_ranks) for case in cases]
    if "command" in choices:
        time_command(arguments.runs)
    return 0 if all(verdicts) else 1


if __name__ == "__main__":
    sys.exit(main())
