"""Tagged geometries, as functions that return a `Domain`."""
