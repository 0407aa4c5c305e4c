"""The Poisson problem in mixed form."""

import warnings
from collections.abc import Mapping
from numbers import Integral
from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from ddtree._errors import InputError
from ddtree._progress import phase
from ddtree.meshing._dissection import Dissection
from ddtree.meshing._groups import Groups, Where, as_mesh_data, describe
from ddtree.meshing._topology import sides_of
from ddtree.pde._coefficients import Coefficients, Term, disjoint, finer
from ddtree.pde._floating import Floating, floating_pieces
from ddtree.pde._forms import compile_form, over_facets
from ddtree.pde._mixed_problem import MixedProblem, checked_dissection
from ddtree.pde._normal_flux import NormalFlux
from ddtree.pde._poisson_solution import PoissonSolution
from ddtree.pde._tensors import CellTensors, Fields
from ddtree.solvers._interface import Solver
from ddtree.system._tree_system import TreeSystem


class MixedPoisson:
    """sigma = K grad u and div sigma = -source, with Raviart-Thomas elements. Every method is collective.

    A value is a number, a function of `x` with shape (3, points), a UFL expression or a DOLFINx Function. A place is
    the name of a group, a tag, or a marker function of `x`.

    Args:
        mesh: A DOLFINx mesh, or the result of `read_mesh`.
        source: A value, or `{region: value}`. The key `...` stands for all other cells, where the default is 0.
        conductivity: K, given in the same way: positive, or a symmetric positive definite tensor.
        dirichlet: `{where: value of u}`.
        neumann: `{where: value of sigma.n}`, with n pointing outwards.
        elsewhere: "dirichlet" for u = 0 on the rest of the boundary, or "neumann" for sigma.n = 0.
        degree: 1 for the lowest order, where u is constant on each cell, up to 3.
        dissection: By default `dissect(mesh)`.

    Values are read at every `solve`, which factors again only if the conductivity has changed.
    """

    @phase("spaces")
    def __init__(
        self,
        mesh: Any,
        source: Any = 0.0,
        conductivity: Any = 1.0,
        dirichlet: Mapping[Where, Any] | None = None,
        neumann: Mapping[Where, Any] | None = None,
        elsewhere: str = "dirichlet",
        degree: int = 1,
        dissection: Dissection | None = None,
    ) -> None:
        self._groups = Groups(as_mesh_data(mesh))
        self.mesh = mesh = self._groups.mesh
        space = fem.functionspace(mesh, basix.ufl.mixed_element(raviart_thomas(mesh, degree)))
        self._fields = Fields(space)
        self._data = data = Coefficients(self._groups, degree)
        sources, _ = data.on_cells("source", source)
        self._conductivities = self._conductivities_of(conductivity)
        potentials, fluxes = self._boundary_terms(dirichlet, neumann, elsewhere)
        self.dissection = checked_dissection(dissection, mesh)

        (sigma, u), (tau, v) = ufl.TrialFunctions(space), ufl.TestFunctions(space)
        n, resistances = (
            ufl.FacetNormal(mesh),
            zip(self._conductivities, data.measures(self._conductivities), strict=True),
        )
        a = sum(
            (ufl.dot(ufl.inv(K.value) * sigma, tau) + u * ufl.div(tau) + ufl.div(sigma) * v) * dx
            for K, dx in resistances
        )

        self._floating, self._flux, bcs = None, None, []
        if fluxes:
            given = [(g.value, sides_of(mesh, g.mask)) for g in fluxes]
            self._flux = NormalFlux(CellTensors(space), given, data.entity_maps)
            self._prescribed, fixed = fem.Function(space), [self._flux.dofs.ravel()]
            piece, count = floating_pieces(mesh, self._groups.boundary & ~np.any([g.mask for g in fluxes], axis=0))
            if count:
                self._floating = Floating(mesh, piece, count)
                test = self._floating.test
                forms = [self._over_cells(sources, test, finer), self._over_boundary(fluxes, test, finer)]
                forms.append(self._over_cells(sources, test))
                self._budget = [compile_form(form, mesh, data.entity_maps) for form in forms]
                sources = [*sources, Term("the excess", -self._floating.excess, np.ones(len(piece), bool))]
                fixed.append(space.dofmap.list[self._floating.pinned_cells, -1])
            bcs = [fem.dirichletbc(self._prescribed, np.unique(np.concatenate(fixed)))]
        L = self._over_cells(sources, -v) + self._over_boundary(potentials, ufl.dot(tau, n))

        self._read_data()
        self._mixed = MixedProblem(a, L, bcs, self.dissection, _entity_maps=data.entity_maps)

    def assemble(self) -> tuple[TreeSystem, list[Any], list[Any]]:
        """The tree system and its `h` and `f`. Its unknowns are the degrees of freedom, equilibrated."""
        self._read_data()
        return self._mixed.assemble()

    def solve(self, solver: Solver | None = None) -> PoissonSolution:
        """The default solver is `Direct()`."""
        self._read_data()
        mixed = self._mixed.solve(solver)
        sigma, u = self._fields.split(mixed.function, ("sigma", "u"))
        means = None if self._floating is None else self._floating.subtract_means(u)
        return PoissonSolution(u, sigma, mixed.result, self._groups, self._mixed._multipliers(mixed.result), means)

    @phase("assemble")
    def _read_data(self) -> None:
        self._data.refresh()
        for conductivity in self._conductivities:
            self._data.check_positive(conductivity)
        if self._flux is not None:
            self._flux.set_in(self._prescribed)
        if self._floating is not None:
            self._floating.balance(*self._budget)

    def _conductivities_of(self, conductivity: Any) -> list[Term]:
        terms, rest = self._data.on_cells("conductivity", conductivity, tensor_allowed=True)
        if left_out := self.mesh.comm.allreduce(int(rest.sum())):
            warnings.warn(f"no conductivity is given for {left_out:,} cells, so it is 1 there", stacklevel=4)
            terms.append(Term("the default conductivity", fem.Constant(self.mesh, 1.0), rest))
        return terms

    def _boundary_terms(self, dirichlet: Any, neumann: Any, elsewhere: Any) -> tuple[list[Term], list[Term]]:
        """The values of u and of sigma.n. Zero is the natural value of u, so `elsewhere` adds only to the latter."""
        groups, named, values = self._groups, [], []
        if elsewhere not in ("dirichlet", "neumann"):
            raise InputError(f"elsewhere must be 'dirichlet' or 'neumann', not {elsewhere!r}")
        for kind, data in (("Dirichlet", dirichlet), ("Neumann", neumann)):
            if not isinstance(data, Mapping | None):
                raise InputError(f"{kind.lower()} must be a dictionary of {{where: value}}, not {data!r}")
            for where, value in (data or {}).items():
                name, facets = f"the {kind} condition on {describe(where)}", groups.facets(where)
                if groups.anywhere(facets & ~groups.boundary):
                    raise InputError(f"{name} includes interior facets; conditions can hold only on the boundary")
                named.append((name, facets))
                values.append(value)
        masks = disjoint(groups, named)
        terms = [self._data.on_boundary(name, g, mask) for (name, mask), g in zip(masks.items(), values, strict=True)]
        potentials, fluxes = terms[: len(dirichlet or ())], terms[len(dirichlet or ()) :]
        if elsewhere == "neumann":
            rest = groups.boundary & ~np.any([~groups.boundary, *masks.values()], axis=0)
            fluxes.append(self._data.on_boundary("the rest of the boundary", 0.0, rest))
        return potentials, fluxes

    def _over_cells(self, terms: list[Term], test: Any, rule: Any = Term.on) -> ufl.Form:
        terms = terms or self._data.on_cells("source", 0.0)[0]
        return sum(
            term.value * test * rule(term, dx) for term, dx in zip(terms, self._data.measures(terms), strict=True)
        )

    def _over_boundary(self, terms: list[Term], test: Any, rule: Any = Term.on) -> Any:
        measures = over_facets(self.mesh, [term.mask for term in terms]) if terms else []
        return sum(term.value * test * rule(term, ds) for term, ds in zip(terms, measures, strict=True))


def raviart_thomas(mesh: Mesh, degree: Any) -> list[Any]:
    """The elements of the flux and of the potential."""
    if isinstance(degree, bool) or not isinstance(degree, Integral) or not 1 <= int(degree) <= 3:
        raise InputError(f"degree must be 1, 2 or 3, not {degree!r}")
    cell = mesh.basix_cell()
    return [basix.ufl.element("RT", cell, int(degree)), basix.ufl.element("DG", cell, int(degree) - 1)]
