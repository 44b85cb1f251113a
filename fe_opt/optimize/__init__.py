"""Optimisers over a reduced functional."""
