"""What the decomposition methods share: which problems can be torn, and into what."""

import basix
import numpy as np
from dolfinx import fem

from fetiocp.assembly.assembler import Assembler
from fetiocp.assembly.fields import Stack
from fetiocp.assembly.kernels import summed_vector, vector_in
from fetiocp.assembly.system import System
from fetiocp.decomposition.decomposition import Decomposition, Subdomains, decompose
from fetiocp.decomposition.jumps import Jumps
from fetiocp.decomposition.materials import materials, refined
from fetiocp.decomposition.partition import by_graph, by_size, owned_cells
from fetiocp.decomposition.torn import TornLayout
from fetiocp.errors import InputError
from fetiocp.linalg.blocks import STATE
from fetiocp.linalg.embedded import EmbeddedOperator
from fetiocp.linalg.fetidp.coarse import CoarseSolver
from fetiocp.linalg.fetidp.globs import TornNodes
from fetiocp.linalg.fetidp.partial import PartialSystem
from fetiocp.linalg.fetidp.solver import FetiDpSolver
from fetiocp.meshes import domain_of
from fetiocp.parallel import Array, Indices, anywhere

_NODES_ALONG_A_SUBDOMAIN = {1: 256, 2: 16, 3: 4}


def _is_lagrange(V: fem.FunctionSpace) -> bool:
    element = V.ufl_element()
    if element.is_mixed or element.is_real or element.has_custom_quadrature:
        return False
    return bool(element.element_family == basix.ElementFamily.P)


def obstacle(system: System) -> str | None:
    """Why the problem cannot be torn into subdomains, or None if it can. Collective."""
    lagrangian, states = system.lagrangian, system.fields[STATE]
    spaces = [function.function_space for function in states.functions]
    fields = [system.fields[i] for i in lagrangian.controls if i not in lagrangian.parameters]
    controls = [stack.function.function_space for stack in fields]
    if system.conditions.steered:
        return "it has a DirichletControl"
    if lagrangian.couples_cells:
        return "its forms have interior-facet terms (dS), which couple neighbouring subdomains"
    if any(V.ufl_element().is_mixed for V in spaces):
        return "its state is mixed, as in a saddle-point problem"
    if any(not _is_lagrange(V) or V.ufl_element().discontinuous for V in spaces):
        return "its state is not in a continuous Lagrange space"
    if not all(map(_is_lagrange, controls)):
        return "a control is not in a Lagrange space"
    if any(field.on_facets for field in states.fields):
        return "a state is on a submesh of facets"
    if len(spaces) > 1:
        if anywhere(system.comm, sum(1 * field.lifted.cells for field in states.fields) > 1):
            return "several states live on the same cells"
        if len({V.value_shape for V in spaces}) > 1 or any(
            a.path or b.path for a, b in lagrangian.links
        ):
            return "its states differ in shape, or only some of their components are tied"
    return None


def _state_of_cells(states: Stack) -> Indices:
    """The index of the state that lives on each owned cell, or the number of states for none."""
    count = owned_cells(states.mesh)
    return np.argmax([*(f.lifted.cells[:count] for f in states.fields), np.ones(count, bool)], 0)


def _submeshes(states: Stack) -> Decomposition:
    """A subdomain for each state, and one for any other cells, named by its lowest cell group."""
    domain, labels = domain_of(states.mesh), _state_of_cells(states)
    names = np.full(len(states.fields) + 1, np.inf)
    if (tags := domain.cell_tags) is not None:
        own = tags.indices < len(labels)
        np.minimum.at(names, labels[tags.indices[own]], tags.values[own])
    names = np.min(states.comm.allgather(names), axis=0)
    if np.isinf(names[:-1]).any() or len(set(names)) < len(names):
        return Decomposition(domain, labels)
    names[-1] = names[:-1].max() + 1 if np.isinf(names[-1]) else names[-1]
    return Decomposition(domain, names.astype(np.int64)[labels])


class Tearing:
    """A problem's decomposition, with its torn layout. Collective.

    With `by_submeshes`, the default subdomains of several states are their own submeshes.
    """

    def __init__(
        self, method: str, system: System, subdomains: Subdomains | None, by_submeshes: bool = False
    ) -> None:
        if reason := obstacle(system):
            raise InputError(
                f"{method} cannot tear this problem: {reason}. Solve it with Direct()."
            )
        self.system, self._fields, mesh = system, system.fields, system.mesh
        states, found = system.fields[STATE], None
        if subdomains is None and by_submeshes and len(states.fields) > 1:
            subdomains = _submeshes(states)
        elif subdomains is None or isinstance(subdomains, int):  # the user drew no borders
            found = materials(system.lagrangian)
            degree = max(field.space.ufl_element().degree for field in states.fields)
            side = max(_NODES_ALONG_A_SUBDOMAIN[mesh.topology.dim] / degree, 2)
            labels = by_graph(mesh, subdomains, found) if subdomains else by_size(mesh, side)
            subdomains = Decomposition(domain_of(mesh), labels)
        if states.fields[0].on_submesh:  # no piece may straddle the border of a state
            found = refined(_state_of_cells(states), found)
        self.decomposition = decompose(mesh, subdomains)
        self.layout = TornLayout(self.decomposition.pieces(found), system.lagrangian.links)
        self.assembler = Assembler(system.lagrangian, self.layout, system.conditions)

    def nodes(self, i: int) -> TornNodes:
        return self.layout.nodes(self._fields[i])

    def solver(
        self,
        *,
        averages: bool = True,
        deluxe: bool = True,
        adaptive: str = "never",
        single: bool = False,
    ) -> FetiDpSolver:
        coarse = CoarseSolver(self.system.comm)
        partial = PartialSystem(self.nodes, coarse, averages=averages, deluxe=deluxe)
        return FetiDpSolver(partial, adaptive, single)

    def operator(self) -> EmbeddedOperator:
        """What solves with the whole state operator."""
        return EmbeddedOperator(self.solver(adaptive="auto"), self.assembler.scatters[STATE])

    def jumps(self) -> Jumps:
        free = self.assembler.scatters[STATE].spread(self.system.free[STATE])
        return Jumps(self.layout, self.decomposition.labels, self._fields[STATE], free)

    def residual(self, i: int) -> Array:
        """The derivative of each subdomain's own Lagrangian in the state or in the adjoint."""
        kernels = self.system.lagrangian.gradient[i].kernels
        copies = self.layout.copies(self._fields[i])
        parts = [
            summed_vector(kernels[k,].attach([space]), vector_in(space))
            for k, space in enumerate(map(self.layout.space, self._fields[i].fields))
        ]
        return parts[0] if copies.embedding is None else copies.embedding.T @ np.concatenate(parts)
