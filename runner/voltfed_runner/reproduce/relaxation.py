"""The semidefinite relaxation of the branch-flow model: the paper's OPF without its rank condition.

This is the only module that imports cvxpy.
"""

import time
import warnings
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from voltfed.arrays import Complexes, Floats
from voltfed.errors import RunError
from voltfed.problem.limits.voltage import OUTSIDE_PU
from voltfed_runner.assembly import Study
from voltfed_runner.reproduce.branch_flow import BranchFlow
from voltfed_runner.reproduce.dense import wye_incidence
from voltfed_runner.reproduce.runs import replay

BASE_KVA = 1e3
SWITCH_PU = 1e-4
"""A branch with less impedance than this, on BASE_KVA, is a plain connection. Its current would
be all but free in the relaxation, and the solver would stall."""


@dataclass(frozen=True)
class Relaxed:
    setpoints: Floats
    """(D, 2)"""
    cost: float
    """In kW^2: no set-points that meet the limits cost less."""
    v_pu: Floats
    """(M,) the voltages that the relaxation believes in."""
    rank_gap: float
    """The largest ratio, over the lines, of a block's second eigenvalue to its first."""
    solver_s: float
    """CPU time for the optimum, without cvxpy's translation."""


def solve_relaxation(study: Study) -> Relaxed:
    """The optimal set-points, and how far their power flow is from rank one.

    The cost does not depend on the currents, so many solutions share the optimal set-points, and an
    interior-point solver returns one of the highest rank. The gap is therefore taken from a second
    solve, which holds the set-points and finds the least currents that keep the limits.
    """
    state, limits = study.plant.fleet.state, study.scenario.limits
    replay(study, state.preferred)
    model = _Model(study)
    x: Any = cp.Variable(model.size)
    change = x[1 : 1 + state.preferred.size]
    network = [x[0] == 1, sparse.csr_array(np.vstack(model.zeros)) @ x == 0]
    for block in model.blocks:
        real = np.hstack(
            [np.vstack([block.real, block.imag]), np.vstack([-block.imag, block.real])]
        )
        entries = sparse.csr_array(real.reshape(-1, model.size)) @ x
        network.append(cp.reshape(entries, real.shape[:2], order="C") >> 0)
    free = sparse.csr_array(model.v_squared[model.v_squared[:, 1:].any(axis=1)]) @ x

    def within(slack_pu: float) -> list[Any]:
        """The network, and limits on every voltage that the source does not fix."""
        low, high = limits.v_min - slack_pu, limits.v_max + slack_pu
        return [*network, free >= low**2, free <= high**2]

    lowest, highest = ((b - state.preferred).ravel() / BASE_KVA for b in (state.low, state.high))
    # The norm has the minimiser of its square, and stays well scaled when the optimum is zero.
    distance = cp.norm(cp.multiply(np.sqrt(state.weight).ravel(), change))
    solver_s = _minimise(distance, [*within(0), change >= lowest, change <= highest])
    best = np.clip(change.value, lowest, highest)
    _minimise(model.squared_currents @ x, [*within(OUTSIDE_PU), change == best])
    setpoints = state.preferred + best.reshape(-1, 2) * BASE_KVA
    spectra = [np.linalg.eigvalsh(block @ x.value) for block in model.blocks]
    return Relaxed(
        setpoints=setpoints,
        cost=float(study.plant.fleet.cost(setpoints).sum()),
        v_pu=np.sqrt(model.v_squared @ x.value),
        rank_gap=float(max(abs(values[-2]) / values[-1] for values in spectra)),
        solver_s=solver_s,
    )


class _Model:
    """The branch-flow equations on BASE_KVA, as linear maps of one real vector x.

    x holds 1, then the devices' change from their preferred points, then each line's block. The
    last axis of every array here runs over x. cvxpy takes far longer to translate the same model
    written with one complex variable a line.
    """

    def __init__(self, study: Study) -> None:
        tree, plant = BranchFlow(study), study.plant
        is_line = abs(tree.series_z).max(axis=(1, 2)) * BASE_KVA >= SWITCH_PU
        self._used = first = 1 + 2 * len(study.devices)
        self.size = first + int(((2 * tree.phases[is_line].sum(axis=1)) ** 2).sum())
        self.blocks: list[Complexes] = []
        """For each line, [[v, S], [S^H, l]]."""
        self.zeros: list[Floats] = []
        """Rows that must vanish."""
        self.squared_currents: Floats = np.zeros(self.size)

        at_nodes, nominal = wye_incidence(study), plant.nominal.copy()
        nominal[study.devices] = plant.fleet.state.preferred
        balance = np.zeros((len(tree.parent), 3, self.size), complex)
        balance[*tree.place, 0] = at_nodes @ (nominal @ [1, 1j]) / BASE_KVA
        balance[*tree.place, 1:first] = np.kron(at_nodes[:, study.devices].toarray(), [1, 1j])
        source = tree.by_bus(plant.v_pu)[0]
        v = np.zeros((len(tree.parent), 3, 3, self.size), complex)
        v[0, :, :, 0] = np.outer(source, source.conj())
        for bus, above in list(enumerate(tree.parent))[1:]:
            if not is_line[bus]:
                v[bus] = v[above]
                continue
            own = np.flatnonzero(tree.phases[bus])
            n, square = len(own), np.ix_(own, own)
            block, z = self._new_block(2 * n), tree.series_z[bus][square] * BASE_KVA
            flow, ell = block[:n, n:], block[n:, n:]
            gap = block[:n, :n] - v[above][square]
            self.zeros += [gap.real[np.triu_indices(n)], gap.imag[np.triu_indices(n, 1)]]
            across = np.hstack([np.eye(n), -z])
            v[bus][square] = np.einsum("ij,jkx,lk->ilx", across, block, across.conj())
            balance[above, own] -= flow.diagonal().T
            balance[bus, own] += flow.diagonal().T - np.einsum("ij,jix->ix", z, ell)
            self.squared_currents += ell.trace().real
        balance -= np.einsum("bijx,bij->bix", v, tree.shunt_y.conj()) / BASE_KVA
        for bus in range(len(tree.parent) - 1, 0, -1):
            if is_line[bus]:
                rows = balance[bus, tree.phases[bus]]
                self.zeros += [rows.real, rows.imag]
            else:
                balance[tree.parent[bus]] += balance[bus]
        buses, phases = tree.monitors
        self.v_squared: Floats = v[buses, phases, phases].real

    def _new_block(self, side: int) -> Complexes:
        """A Hermitian matrix made of the next ``side**2`` entries of x."""
        entries = np.eye(side**2, self.size, self._used, complex).reshape(side, side, -1)
        self._used += side**2
        mirrored = entries.swapaxes(0, 1)
        self.blocks.append((entries + mirrored + 1j * (entries - mirrored)) / 2)
        return self.blocks[-1]


def _minimise(objective: Any, constraints: list[Any]) -> float:
    """Leaves the answer in the variables, and returns the solver's CPU time."""
    problem = cp.Problem(cp.Minimize(objective), constraints)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Answers are judged by their rank and by OpenDSS.
        try:
            data, chain, inverse = problem.get_problem_data(cp.CLARABEL, solver_opts={})
            start = time.process_time()
            solution = chain.solve_via_data(problem, data)
            solver_s = time.process_time() - start
            problem.unpack_results(solution, chain, inverse)
        except cp.SolverError as error:
            raise RunError(f"Clarabel could not solve the SDP relaxation: {error}") from error
    if problem.status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
        raise RunError(f"the SDP relaxation is {problem.status}")
    return solver_s
