"""Which subdomains a new matrix leaves as they were, as a new active set does most of them."""

from dataclasses import replace

import numpy as np

from fetiocp.linalg.blocks import ADJOINT, STATE
from fetiocp.linalg.fetidp.subdomains import TornMatrix
from fetiocp.parallel import Mask

_ALIKE = 2.0  # the factor within which an unknown keeps its scale


def is_comparable(new: TornMatrix, old: TornMatrix) -> bool:
    """Whether both have the same fields, and the very same state operator."""
    fields, key = [[group.fields for group in each.groups] for each in (new, old)], (ADJOINT, STATE)
    alike = fields[0] == fields[1] and new.blocks.keys() == old.blocks.keys()
    return alike and key in new.blocks and new.blocks[key] is old.blocks[key]


def compared(new: TornMatrix, old: TornMatrix) -> tuple[TornMatrix, Mask]:
    """The new matrix with the old scale where that serves, and the subdomains that then differ."""
    serves = (new.scale <= _ALIKE * old.scale) & (old.scale <= _ALIKE * new.scale)
    stale = np.zeros(len(new.groups[0].nodes.names), bool)
    for group in new.groups:
        changed = ~group.view(serves).all(axis=1)
        for (i, j), block in new.blocks.items():
            if i in group.fields and block is not old.blocks[i, j]:
                changed |= np.diff((block.tocsr() != old.blocks[i, j].tocsr()).indptr) > 0
        stale[group.nodes.subdomain_of(np.flatnonzero(changed) // group.nodes.components)] = True
    return replace(new, scale=np.where(serves, old.scale, new.scale)), stale
