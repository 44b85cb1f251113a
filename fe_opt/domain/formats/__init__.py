"""Mesh formats, each parsed into a `Description` made of plain arrays."""
