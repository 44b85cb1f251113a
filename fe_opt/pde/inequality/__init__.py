"""Bounds on the state of a PDE: variational inequalities, and their active sets."""
