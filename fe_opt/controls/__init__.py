"""Controls as one flat array, with their bounds and their inner product."""
