"""Saved fields, checkpoints and tables, in forms that do not depend on the partition."""
