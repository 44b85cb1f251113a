"""Bounds, general constraints, and the augmented Lagrangian that meets the latter."""
