"""The mesh of a live gmsh model."""

from typing import Any

import numpy as np

from fe_opt.domain.formats.description import Description
from fe_opt.domain.formats.gmsh_elements import entity_blocks


def describe(model: Any) -> Description:
    """All elements of `gmsh.model`, whether in a physical group or not."""
    ids, coordinates, _ = model.mesh.getNodes()
    blocks = []
    for dim, entity in model.getEntities():
        groups = [int(group) for group in model.getPhysicalGroupsForEntity(dim, entity)]
        types, _, node_lists = model.mesh.getElements(dim, entity)
        for element_type, nodes in zip(types, node_lists, strict=True):
            blocks += entity_blocks(int(element_type), np.asarray(nodes, dtype=np.int64), groups)
    names = {group: model.getPhysicalName(*group) for group in model.getPhysicalGroups()}
    return Description(
        np.asarray(ids, dtype=np.int64),
        np.reshape(coordinates, (-1, 3)),
        blocks,
        [(*group, name) for group, name in names.items() if name],
    )
