"""Error estimates, marking, and the loop that refines until a tolerance is met."""
