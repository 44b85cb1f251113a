"""The hand-tuned rivals, in DOLFINx and PETSc alone, for one rank."""
