"""Preconditioners that know what the dofs mean: multigrid, and blocks of fields."""
