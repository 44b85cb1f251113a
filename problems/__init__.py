"""The catalogue: one short file a problem."""
