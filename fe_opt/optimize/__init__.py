"""Optimisers, which see a reduced problem through its interface alone."""
