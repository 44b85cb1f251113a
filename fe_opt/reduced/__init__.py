"""Controls, functionals, and the sweeps that give gradients and Hessian actions."""
