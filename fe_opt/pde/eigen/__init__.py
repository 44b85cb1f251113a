"""Symmetric eigenproblems: the pencil, the search of its spectrum, and the stage."""
