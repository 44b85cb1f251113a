"""Dirichlet conditions, ties and variable degree, as constraints on dofs."""
