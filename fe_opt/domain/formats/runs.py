"""Streams of records whose length depends on their header."""

from fe_opt.parallel import Indices


def leading_run(values: Indices, length: int, heading: list[int]) -> Indices:
    """The records, as rows, up to the first whose `heading` columns differ from the first one's."""
    records = values[: len(values) // length * length].reshape(-1, length)
    checked = 1
    while checked < len(records):  # Doubling keeps the whole search linear.
        differs = (records[checked : 2 * checked, heading] != records[0, heading]).any(axis=1)
        if differs.any():
            return records[: checked + differs.argmax()]
        checked *= 2
    return records
