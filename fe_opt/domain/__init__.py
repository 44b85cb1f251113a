"""Meshes with tags: reading them, selecting parts, locating points."""
