"""How a candidate solver gives way to the next."""

SINGULAR = (
    "the matrix is singular. Usually a Dirichlet condition is missing, a constant or a pressure "
    "is left undetermined (declare it with nullspace=...), or a coefficient vanishes"
)


class Failure(Exception):
    """One candidate solver has failed."""
