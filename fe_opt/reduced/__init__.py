"""The cost as a function of the controls alone, and the sweeps that differentiate it."""
