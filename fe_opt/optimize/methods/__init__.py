"""The methods that `minimize` can run, each a function of a scaled objective."""
