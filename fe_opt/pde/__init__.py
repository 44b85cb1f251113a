"""Boundary conditions and the state solve."""
