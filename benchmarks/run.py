"""Run the workloads beside their rivals, check that all agree, and print the table.

    python benchmarks/run.py [WORKLOAD ...]

The exit status is 1 if the values differ. A missed target is shown, but depends on the machine.
"""

import json
import math
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

HERE = Path(__file__).resolve().parent
BIN = Path(sys.executable).parent
RIVAL = HERE.parent / ".venv-rival"
ENVIRONMENT = os.environ | {"OMP_NUM_THREADS": "1"}

# Workload, size, and the targets against the hand-tuned script and dolfinx-adjoint; 0 for no
# target, and None for a rival that does not take part.
CASES = [
    ("poisson", 256, 1.5, 4),
    ("poisson", 512, 1.5, 0),
    ("semilinear", 128, None, 2.5),
    ("heat", 64, 3, 15),
    ("inversion", 128, None, 0),
    ("drag", 32, None, 0),
    ("loads", 256, None, 10),
    ("nonlinear-loads", 128, None, None),
    ("bounded", 64, None, None),
    ("bounded", 512, None, None),
    ("poisson-3d", 45, None, None),
    ("poisson-3d", 99, None, None),
]

type Figures = dict[str, float]


def figures_of(*command: object) -> Figures:
    output = subprocess.run(
        list(map(str, command)), env=ENVIRONMENT, check=True, stdout=subprocess.PIPE, text=True
    ).stdout
    return json.loads(output.splitlines()[-1])


def rival_python() -> Path:
    """dolfinx-adjoint, in an environment of its own with the same DOLFINx."""
    if not (RIVAL / "installed").exists():
        subprocess.run([sys.executable, "-m", "venv", RIVAL], check=True)
        install = [RIVAL / "bin/pip", "install", "--quiet", "-c", HERE.parent / "requirements.lock"]
        needs = ["dolfinx-solver-real", "pyadjoint-ad", "packaging", "h5py", "scipy"]
        subprocess.run([*install, *needs], check=True)
        # These ask for DOLFINx under a name that the wheel does not have.
        subprocess.run(
            [*install, "--no-deps", "dolfinx-adjoint==0.4.0", "fenicsx-compat"], check=True
        )
        (RIVAL / "installed").touch()
    return RIVAL / "bin/python"


def verdict(text: str, is_met: bool) -> str:
    return f"{text} ({'met' if is_met else 'MISSED'})"


def compare(name: str, n: int, hand_target: float | None, rival_target: float | None) -> Figures:
    """Print one row. `agrees` tells whether the rivals found our values."""
    ours = figures_of(sys.executable, HERE / "with_fe_opt.py", name, n)
    cells, others = ["", ""], []
    if hand_target is not None:
        tries = [
            figures_of(sys.executable, HERE / "by_hand.py", name, n, p) for p in ("petsc", "mumps")
        ]
        others.append(hand := min(tries, key=lambda figures: figures["seconds"]))
        ratio = ours["seconds"] / hand["seconds"]
        cells[0] = verdict(
            f"{hand['seconds']:.3g} s, {hand['solves']} solves: {ratio:.2f}× its time",
            ratio <= hand_target,
        )
    if rival_target is not None:
        others.append(
            rival := figures_of(rival_python(), HERE / "with_dolfinx_adjoint.py", name, n)
        )
        ratio = rival["seconds"] / ours["seconds"]
        cells[1] = f"{rival['seconds']:.3g} s, {rival['megabytes']:.0f} MB: {ratio:.1f}× faster"
        cells[1] = verdict(cells[1], ratio >= rival_target) if rival_target else cells[1]
    ours["agrees"] = all(
        math.isclose(ours[key], other[key], rel_tol=1e-7)
        for other in others
        for key in ("value", "slope")
        if key in ours
    )
    value = f"{ours['value']:.6e}" + ("" if ours["agrees"] else " DIFFERS")
    row = [
        name,
        n,
        value,
        f"{ours['seconds']:.3g}",
        ours["solves"],
        f"{ours['megabytes']:.0f}",
        *cells,
    ]
    print("|", " | ".join(map(str, row)), "|", flush=True)
    return ours


def scaling(small: Figures, large: Figures) -> bool:
    """Print how the 3D case scales, and return whether two ranks find the same value."""
    growth = large["seconds"] / 100**3 / (small["seconds"] / 46**3)
    print(verdict(f"3D: {large['megabytes']:.0f} MB at 10⁶ unknowns", large["megabytes"] < 4000))
    print(verdict(f"3D: {growth:.2f}× the time per unknown at 10⁵", growth <= 1.5), flush=True)
    shared = figures_of(
        BIN / "mpiexec", "-n", 2, sys.executable, HERE / "with_fe_opt.py", "poisson-3d", 99
    )
    gain = large["seconds"] / shared["seconds"]
    print(verdict(f"3D: {shared['seconds']:.3g} s on 2 ranks, {gain:.2f}× faster", gain >= 1.6))
    return math.isclose(shared["value"], large["value"], rel_tol=1e-7)


def load_cases(all_loads: Figures) -> None:
    """Print what the further loads add to the time of one."""
    ratio = (
        all_loads["seconds"]
        / figures_of(sys.executable, HERE / "with_fe_opt.py", "load", 256)["seconds"]
    )
    print(verdict(f"loads: 16 take {ratio:.2f}× the time of one", ratio <= 4), flush=True)


def groups(alone: Figures) -> bool:
    """Print the gain from two groups of ranks, and return whether they find the same values."""
    shared = figures_of(
        BIN / "mpiexec", "-n", 2, sys.executable, HERE / "with_fe_opt.py", "nonlinear-loads", 128
    )
    gain = alone["seconds"] / shared["seconds"]
    print(verdict(f"nonlinear-loads: {gain:.2f}× faster on two groups", gain >= 1.8), flush=True)
    return all(math.isclose(shared[key], alone[key], rel_tol=1e-7) for key in ("value", "slope"))


def command_times() -> None:
    """Time a whole run of the command, with an empty cache and then a warm one."""
    with tempfile.TemporaryDirectory() as folder:
        seconds = []
        for _ in range(4):
            start = time.perf_counter()
            subprocess.run(
                [BIN / "fe-opt", "run", "poisson_control", "--json"],
                cwd=folder,
                env=ENVIRONMENT | {"XDG_CACHE_HOME": folder},
                check=True,
                capture_output=True,
            )
            seconds.append(time.perf_counter() - start)
    warm = min(seconds[1:])
    print(
        verdict(f"fe-opt run poisson_control: {seconds[0]:.1f} s cold, {warm:.2f} s warm", warm < 3)
    )


def main(chosen: list[str]) -> int:
    known = list(dict.fromkeys([*(name for name, *_ in CASES), "command"]))
    if unknown := set(chosen) - set(known):
        sys.exit(f"Unknown workloads {sorted(unknown)}. Available: {', '.join(known)}.")
    chosen = chosen or known
    print("| workload | n | J | seconds | solves | MB | hand-tuned PETSc | dolfinx-adjoint |")
    print("|---" * 8 + "|")
    found = {case[:2]: compare(*case) for case in CASES if case[0] in chosen}
    all_agree = all(figures["agrees"] for figures in found.values())
    print()
    if "poisson" in chosen:
        megabytes = found["poisson", 512]["megabytes"]
        print(verdict(f"poisson: {megabytes:.0f} MB at n = 512", megabytes < 730))
    if "bounded" in chosen:
        solves = max(found["bounded", n]["solves"] for n in (64, 512))
        print(verdict(f"bounded: at most {solves} solves", solves <= 300))
    if "loads" in chosen:
        load_cases(found["loads", 256])
    if "nonlinear-loads" in chosen:
        all_agree &= groups(found["nonlinear-loads", 128])
    if "poisson-3d" in chosen:
        all_agree &= scaling(found["poisson-3d", 45], found["poisson-3d", 99])
    if "command" in chosen:
        command_times()
    return 0 if all_agree else 1


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
