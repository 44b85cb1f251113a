"""The stage interface, the discrete residual, Newton's method, and steady PDEs."""
