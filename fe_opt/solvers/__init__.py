"""Linear solvers on PETSc's KSP: their choice, scaling, checks and preconditioners."""
