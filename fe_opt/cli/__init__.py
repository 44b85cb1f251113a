"""The `fe-opt` command."""
