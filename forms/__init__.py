"""Reusable physics, as functions that return UFL."""
