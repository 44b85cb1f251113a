"""What a linear solver is told beside its matrix."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

from fe_opt.assembly.scales import FieldPartition
from fe_opt.parallel import Flags, Operator
from fe_opt.solvers.options import Options
from fe_opt.solvers.structured.parts import Part


@dataclass(frozen=True)
class SolverConfig:
    """All that a solver needs to know besides the matrix."""

    dimension: int
    parts: Sequence[Part] = ()  # of the unknowns, if they are known
    suits_multigrid: bool = False
    is_time_step: bool = False
    solves: int = 1
    options: Options = field(default_factory=dict)
    adjoint_options: Options = field(default_factory=dict)
    unconstrained: Operator | None = None  # The product with the matrix, without conditions.
    counts: Counter[str] = field(default_factory=Counter)
    # Given these, the solver scales the matrix in place. Otherwise it leaves it as it is.
    fields: FieldPartition | None = None
    free: Flags | None = None  # The other rows are those of the identity.
