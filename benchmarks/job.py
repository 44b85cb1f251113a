"""What one process is asked to run, and what it answers."""

from dataclasses import dataclass

type Figures = dict[str, float]


@dataclass(frozen=True)
class Job:
    """A workload with n cells a side, for the module `contender`.

    Attributes:
        alpha: The weight of the control's cost, on the cube.
        steps: How many iterations the cantilever takes, or time steps a transient workload.
        package: What factorises in the hand-tuned 2D script, "petsc" or "mumps".
    """

    name: str
    n: int
    alpha: float = 0.0
    steps: int = 0
    contender: str = "with_fe_opt"
    package: str = ""
    ranks: int = 1
