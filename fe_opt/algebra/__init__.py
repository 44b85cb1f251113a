"""Forms as numbers, vectors and matrices that refresh themselves, and linear solvers."""
