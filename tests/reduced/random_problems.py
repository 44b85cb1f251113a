"""Problems put together at random, with their values by plain DOLFINx.

A structure fixes the forms, and so the kernels. All numbers are in Constants, Functions and the
mesh coordinates, which `draw` sets anew.
"""

import random

import basix.ufl
import numpy as np
import scipy.linalg
import ufl
from cases import JIT, square
from dolfinx import fem
from ufl import avg, dot, grad, inner, jump

import fe_opt as fo

LAYOUTS = ("scalar", "mixed", "submesh", "macro", "broken", "stages")
TIMES = ([0, 0.1, 0.2, 0.30000000000000004], [0, 1e-9, 1e-4, 0.3], [4e5, 4e5 + 0.25, 4e5 + 0.375])
THETAS = {"backward-euler": 1.0, "crank-nicolson": 0.5}


class RandomProblem:
    """Σ (∂ₜ(ρu) − ∇·k∇u + 3u + small terms − loads) = 0 for each field u, and a cost."""

    def __init__(self, structure, comm):
        self._random = pick = random.Random(structure)
        self.layout = LAYOUTS[structure % len(LAYOUTS)]
        self.is_transient = (structure + structure // len(LAYOUTS)) % 2 == 1
        self._is_linear = self.layout != "stages" and pick.random() < 0.5
        cell = pick.choice(["triangle", "triangle", "quadrilateral"])
        self.domain = square(2, "triangle" if self.layout == "macro" else cell, comm)
        self.mesh = mesh = self.domain.mesh
        self._unit_square = mesh.geometry.x.copy()
        self.times, self.scheme = pick.choice(TIMES), pick.choice(list(THETAS))
        self.t, self.centre = fem.Constant(mesh, 0.0), fem.Constant(mesh, [0.0, 0.0])
        self.c, self.level = fem.Constant(mesh, 0.0), fem.Constant(mesh, 0.0)
        self.west = self.domain.submesh("west") if self.layout == "submesh" else None
        self._make_spaces()
        self.controls = [self.q, pick.choice([self.c, self.centre])]
        self._terms = [self._equation(*pair) for pair in zip(self.fields, self.tests, strict=True)]
        self.cost = sum(self._cost_term() for _ in range(2)) + (self.q * self.c) ** 2 * self._dq

    def _make_spaces(self):
        cell, pick = self.mesh.basix_cell(), self._random
        first, second = (basix.ufl.element("P", cell, degree) for degree in (1, 2))
        macro = basix.ufl.element("iso", cell, 1)
        elements = {
            "scalar": [pick.choice([first, second])],
            "mixed": [basix.ufl.mixed_element([second, first])],
            "submesh": [first, first],
            "macro": [pick.choice([macro, macro, first])],
            "broken": [basix.ufl.element("DG", cell, 1)],
            "stages": [first, second],
        }[self.layout]
        meshes = [self.mesh, self.west or self.mesh]
        self.states = [
            fem.Function(fem.functionspace(*p)) for p in zip(meshes, elements, strict=False)
        ]
        self.arguments = [ufl.TestFunction(state.function_space) for state in self.states]
        self.fields = [part for state in self.states for part in self._split(state)]
        self.tests = [part for test in self.arguments for part in self._split(test)]
        is_macro = self.layout == "macro" and (elements[0] is first or pick.random() < 0.3)
        element = macro if is_macro else pick.choice([first, basix.ufl.element("DG", cell, 0)])
        home = pick.choice(meshes)
        self.q = fem.Function(fem.functionspace(home, element))
        self._dq = self._dx(home)
        self.data = [fem.Function(fem.functionspace(self.mesh, first)) for _ in range(3)]

    def _split(self, function):
        return ufl.split(function) if self.layout == "mixed" else [function]

    def _dx(self, home=None):
        degree = self._random.choice([None, None, 1, 4, 7])
        measure = self.domain.dx("west") if home is self.west is not None else self.domain.dx()
        return measure if degree is None else measure(degree=degree)

    def _weight(self):
        """Of size one, but often as the difference of large numbers."""
        offset, pick = ufl.SpatialCoordinate(self.mesh) - self.centre, self._random
        weights = [self.c, offset[0], offset[0] ** 2, offset[0] * offset[1], inner(offset, offset)]
        weights += [1 + self.c * self.data[0], self.data[0] ** 3.0]
        if self.is_transient:
            age = self.t - self.data[2]
            weights += [age, age**2, age * age, ufl.cos(self.t)]
        return pick.choice(weights)

    def _equation(self, u, v):
        """The operand of Dt, its term as a function of the rate, and the other terms."""
        pick, index = self._random, self.fields.index(u)
        is_west = self.west is not None and index == 1
        dx = self.domain.dx("west") if is_west else self.domain.dx()
        rise = u - self.level
        rest = ((3 + self._weight() / 4) * inner(grad(u), grad(v)) + 3 * rise * v) * dx
        rest -= (self._weight() * self.q + self.c + self.centre[0] - self.centre[1]) * v * dx
        if index:
            rest -= (self.fields[0] - self.level) * v * self._dx(self.west)
        elif self.layout == "mixed":
            rest += dot(grad(self.fields[1]), grad(v)) / 4 * dx
        if self.layout == "broken":
            rest += (2 + self._weight()("+") / 4) * jump(u) * jump(v) * self.domain.dS()
        if self.west is not None:
            gap = jump(self.fields[1]) - jump(self.level * self._inside())
            rest += gap * (jump(v) if is_west else avg(v) / 4) * self.domain.dS("middle")
        if not self._is_linear:
            terms = [rise**3.0, ufl.sin(rise * self.q), abs(rise) * rise, rise**3 * self.q**2]
            rest += pick.choice(terms) * v / 4 * self._dx(self.west if is_west else None)
        if pick.random() < 0.5:
            energy = rise**2 / 2 if self._is_linear else rise**4.0 / 4
            state = index % len(self.states)
            measure = self.domain.ds("left", degree=pick.choice([2, 6]))
            rest += ufl.derivative(energy * measure, self.states[state], self.arguments[state])
        density = pick.choice([1, 1 + self.data[0] ** 2, 2 + self.c])
        is_viscous = pick.random() < 0.5
        return (
            density * rise,
            lambda rate: (rate * v + is_viscous * inner(grad(rate), grad(v))) * dx(degree=4),
            rest,
        )

    def _inside(self):
        one = fem.Function(fem.functionspace(self.west, ("DG", 0)))
        one.x.array[:] = 1.0
        return one

    def _cost_term(self):
        pick, u = self._random, self.fields[0]
        misfit, rise = u - self.data[1], u - self.level
        terms = [
            lambda: misfit**2 * self._dx(),
            lambda: (misfit - self.c * self.data[0]) ** 2 * self._dx(),
            lambda: self._weight() * misfit * misfit * self._dx(),
            lambda: (self.fields[-1] - u) ** 2 * self._dx(self.west),
            lambda: (rise**4.0 + self._weight() * self.q) * self._dx(self.west),
            lambda: inner(grad(misfit), grad(misfit)) * self._weight() * self._dx(),
            lambda: (jump(misfit) ** 2 + jump(self.q) ** 2) * self.domain.dS("middle"),
            lambda: (misfit * self.q) ** 2 * self.domain.ds("left"),
        ]
        return pick.choice(terms)()

    def draw(self, seed):
        """Set all numbers. Returns the largest offset, and a direction for the controls."""
        numbers = np.random.default_rng(seed)

        def wave(function, mean=0.0):
            a, b, phase = numbers.uniform(-3, 3, 3)
            result = fem.Function(function.function_space)
            result.interpolate(lambda x: mean + np.sin(a * x[0] + b * x[1] + phase) / 2)
            return result.x.array

        self._move_mesh(self._unit_square)
        place, level = (numbers.choice([0, 1e2, 1e4, 1e6]) for _ in range(2))
        self.q.x.array[:], slope = wave(self.q), wave(self.q)
        for datum, mean in zip(self.data, (0, level, self.times[0]), strict=True):
            datum.x.array[:] = wave(datum, mean)
        self.c.value, self.level.value = numbers.uniform(-0.9, 0.9), level
        self.centre.value = place + numbers.uniform(0.2, 0.8, 2)
        shear = np.eye(3) + np.pad(numbers.uniform(-0.1, 0.1, (2, 2)), (0, 1))
        self._move_mesh((self._unit_square**1.2) @ shear + [place, place, 0])
        constant = self.controls[1]
        direction = {self.q: slope, constant: numbers.uniform(-1, 1, constant.ufl_shape)}
        return max(1, place, level, self.is_transient * self.times[0]), direction

    def _move_mesh(self, coordinates):
        self.mesh.geometry.x[:] = coordinates
        if self.west is not None:
            self.west.geometry.x[:] = coordinates[self.west.ufl_domain().fe_opt_link.nodes]

    def start(self):
        """Put the first guess, which is the initial value too, into the states."""
        for state in self.states:
            state.x.array[:] = self.level.value

    def reduced(self):
        """The problem in fe_opt."""
        forms = [
            rest + mass(fo.Dt(operand)) if self.is_transient else rest
            for operand, mass, rest in self._terms
        ]
        forms = [sum(forms)] if self.layout == "mixed" else forms
        if not self.is_transient:
            pde = fo.PDE(forms, self.states, jit_options=JIT)
            return fo.ReducedFunctional(self.cost, pde, self.controls)
        stepping = {"times": self.times, "time": self.t, "scheme": self.scheme}
        initial = [self.level] * len(self.states)
        initial = initial if len(initial) > 1 else self.level
        pde = fo.TransientPDE(forms, self.states, initial=initial, jit_options=JIT, **stepping)
        return fo.ReducedFunctional(fo.time_integral(self.cost), pde, self.controls)


class Plain:
    """The value of a problem on one rank, by DOLFINx's vectors."""

    def __init__(self, problem):
        assert problem.mesh.comm.size == 1
        self._problem = p = problem
        self._before = [fem.Function(state.function_space) for state in p.states]
        earlier = dict(zip(p.states, self._before, strict=True))
        changes = [mass(e - ufl.replace(e, earlier)) for e, mass, _ in p._terms]
        self._rest = self._compiled([rest for *_, rest in p._terms])
        self._change = self._compiled(changes) if p.is_transient else None
        [self._cost] = self._compiled([p.cost])

    def _compiled(self, forms):
        """Apart by measure and rule, since FFCx mixes up rules that share a kernel."""
        p = self._problem
        maps = [p.west.ufl_domain().fe_opt_link.entity_map] if p.west else []
        blocks = []
        for form in [sum(forms)] if p.layout == "mixed" else forms:
            groups = {}
            for each in ufl.algorithms.expand_derivatives(form).integrals():
                key = (each.integral_type(), each.subdomain_id(), str(each.metadata()))
                groups.setdefault(key, []).append(each)
            parts = map(ufl.Form, groups.values())
            blocks.append([fem.form(f, entity_maps=maps, jit_options=JIT) for f in parts])
        return blocks

    def _vector(self, blocks):
        return np.concatenate([sum(fem.assemble_vector(f).array for f in b) for b in blocks])

    def _solve(self, residual):
        """Newton's method with a Jacobian from differences, which need not be exact."""
        states = self._problem.states
        ends = np.cumsum([len(state.x.array) for state in states])[:-1]

        def at(x):
            for state, part in zip(states, np.split(x, ends), strict=True):
                state.x.array[:] = part
            return residual()

        x = np.concatenate([state.x.array for state in states])
        for iteration in range(24):
            now = at(x)
            if iteration in (0, 1, 2, 4):
                columns = [(at(x + step) - now) / 1e-3 for step in 1e-3 * np.eye(len(x))]
                factors = scipy.linalg.lu_factor(np.transpose(columns))
            x = x - scipy.linalg.lu_solve(factors, now)
        at(x)

    def _cost_now(self):
        return sum(map(fem.assemble_scalar, self._cost))

    def value(self):
        p = self._problem
        p.start()
        if not p.is_transient:
            self._solve(lambda: self._vector(self._rest))
            return self._cost_now()
        total, theta = 0.0, THETAS[p.scheme]
        for start, end in zip(p.times, p.times[1:], strict=False):
            p.t.value, k = start, end - start
            old = (1 - theta) * k * self._vector(self._rest)
            total += (1 - theta) * k * self._cost_now()
            for before, state in zip(self._before, p.states, strict=True):
                before.x.array[:] = state.x.array
            p.t.value = end
            self._solve(
                lambda k=k, old=old: (
                    self._vector(self._change) + theta * k * self._vector(self._rest) + old
                )
            )
            total += theta * k * self._cost_now()
        return total
