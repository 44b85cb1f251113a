"""Internal variables, eliminated cell by cell."""
