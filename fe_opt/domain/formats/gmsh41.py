"""Nodes and elements in gmsh's format 4.1, where groups are made of geometric entities."""

import warnings

import numpy as np

from fe_opt.domain.formats.description import CellBlock
from fe_opt.domain.formats.gmsh_elements import entity_blocks, node_count
from fe_opt.domain.formats.gmsh_sections import Binary, Section, Stream
from fe_opt.errors import InputError
from fe_opt.parallel import Array, Indices

type EntityGroups = dict[tuple[int, int], list[int]]


def nodes(section: Section, binary: Binary | None) -> tuple[Indices, Array]:
    """Node ids and coordinates."""
    stream = Stream(section, binary)
    block_count, announced, _, _ = stream.sizes(4).tolist()
    ids: list[Indices] = [np.empty(0, dtype=np.int64)]
    points = [np.empty((0, 3))]
    for _ in range(block_count):
        dim, _entity, parametric = stream.ints(3).tolist()
        if dim not in range(4):
            raise section.miscounted()
        count, width = stream.size(), 3 + (dim if parametric else 0)
        ids.append(stream.sizes(count))
        points.append(stream.floats(count * width).reshape(count, width)[:, :3])
    stream.finish()
    if sum(map(len, ids)) != announced:
        raise section.miscounted()
    return np.concatenate(ids), np.concatenate(points)


def elements(sections: dict[str, Section], binary: Binary | None) -> list[CellBlock]:
    """The elements with their physical groups."""
    if "PartitionedEntities" in sections:
        raise InputError("the mesh is partitioned: save it whole, it is distributed on reading")
    groups = _entity_groups(sections["Entities"], binary) if "Entities" in sections else {}
    stream = Stream(sections["Elements"], binary)
    block_count, remaining, _, _ = stream.sizes(4).tolist()
    blocks = []
    for _ in range(block_count):
        dim, entity, element_type = stream.ints(3).tolist()
        count, width = stream.size(), 1 + node_count(element_type)
        rows = stream.sizes(count * width).reshape(count, width)
        blocks += entity_blocks(element_type, rows[:, 1:], groups.get((dim, entity), []))
        remaining -= count
    stream.finish()
    if remaining:
        raise sections["Elements"].miscounted()
    _warn_if_hollow(blocks, groups)
    return blocks


def _entity_groups(section: Section, binary: Binary | None) -> EntityGroups:
    stream, groups = Stream(section, binary), {}
    for dim, count in enumerate(stream.sizes(4).tolist()):
        for _ in range(count):
            entity = int(stream.ints(1)[0])
            stream.floats(6 if dim else 3)  # the bounding box
            groups[dim, entity] = stream.ints(stream.size()).tolist()
            if dim:
                stream.ints(stream.size())  # the entities that bound it
    stream.finish()
    return groups


def _warn_if_hollow(blocks: list[CellBlock], groups: EntityGroups) -> None:
    """Tagging only the boundary in gmsh is a common slip, and leaves a valid mesh of it."""
    meshed = max((block.dim for block in blocks), default=3)
    drawn = max((dim for dim, _ in groups), default=0)
    if meshed < drawn:
        warnings.warn(
            f"The geometry in this gmsh file has dimension {drawn}, but its elements only "
            f"{meshed}. gmsh saves only the elements of physical groups: does the interior "
            "lack one?",
            stacklevel=1,
        )
