"""Solving the optimality system for state, control and adjoint all at once."""
