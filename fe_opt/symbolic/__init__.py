"""UFL in, UFL out: derivatives, structure analysis and time schemes."""
