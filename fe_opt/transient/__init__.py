"""Time-dependent PDEs: time steppers, and the storage of their trajectories."""
