"""The semidefinite relaxation of the branch-flow model: the paper's OPF without its rank condition.

This is the only module that imports cvxpy.
"""

import time
import warnings
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from voltfed.arrays import Floats
from voltfed.control.settings import OUTSIDE_PU
from voltfed.errors import RunError
from voltfed_runner.reproduce.branch_flow import BranchFlow
from voltfed_runner.reproduce.dense import wye_incidence
from voltfed_runner.reproduce.runs import replay
from voltfed_runner.study import Study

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
    change = cp.Variable(state.preferred.shape)
    network = _Network(study, change)
    lowest, highest = ((bound - state.preferred) / BASE_KVA for bound in (state.low, state.high))
    # The norm has the minimiser of its square, and stays well scaled when the optimum is zero.
    solver_s = _minimise(
        cp.norm(cp.multiply(np.sqrt(state.weight), change), "fro"),
        [*network.within(limits.v_min, limits.v_max), change >= lowest, change <= highest],
    )
    best = np.clip(change.value, lowest, highest)
    _minimise(
        network.squared_currents,
        [*network.within(limits.v_min - OUTSIDE_PU, limits.v_max + OUTSIDE_PU), change == best],
    )
    setpoints = state.preferred + best * BASE_KVA
    spectra = [np.linalg.eigvalsh(block.value) for block in network.blocks]
    return Relaxed(
        setpoints=setpoints,
        cost=float(study.plant.fleet.cost(setpoints).sum()),
        v_pu=np.sqrt(network.v_squared.value),
        rank_gap=float(max(abs(values[-2]) / values[-1] for values in spectra)),
        solver_s=solver_s,
    )


class _Network:
    """The model's equations on BASE_KVA, when devices move by `change` (D, 2) from preferred."""

    def __init__(self, study: Study, change: Any) -> None:
        model, plant = BranchFlow(study), study.plant
        at_nodes, nominal = wye_incidence(study), plant.nominal.copy()
        nominal[study.devices] = plant.fleet.state.preferred
        injected = at_nodes @ (nominal @ [1, 1j]) / BASE_KVA + at_nodes[:, study.devices] @ (
            change[:, 0] + 1j * change[:, 1]
        )
        source = model.by_bus(plant.v_pu)[0]
        v: list[Any] = [cp.Constant(np.outer(source, source.conj()))]
        self.blocks: list[Any] = []
        """For each line, [[v, S], [S^H, l]]."""
        self._equations: list[Any] = []
        currents, joint = [], np.arange(len(model.parent))
        balance: list[list[Any]] = [[] for _ in model.parent]
        for bus, above in list(enumerate(model.parent))[1:]:
            pick = np.eye(3)[model.phases[bus]]
            size, z = len(pick), pick @ model.z[bus] @ pick.T * BASE_KVA
            if abs(z).max() < SWITCH_PU:
                joint[bus] = joint[above]
                v.append(v[above])
            else:
                block = cp.Variable((2 * size, 2 * size), hermitian=True)
                sending, flow, ell = block[:size, :size], block[:size, size:], block[size:, size:]
                self._equations += [block >> 0, *_same(sending, pick @ v[above] @ pick.T)]
                across = pick.T @ np.hstack([np.eye(size), -z])
                v.append(across @ block @ across.conj().T)
                balance[joint[above]].append(-pick.T @ _diagonal(flow))
                balance[bus].append(pick.T @ _diagonal(flow - z @ ell))
                self.blocks.append(block)
                currents.append(cp.real(cp.trace(ell)))
            shunt = _diagonal(v[bus] @ model.shunt_y[bus].conj().T) / BASE_KVA
            own = np.flatnonzero(model.place[0] == bus)
            balance[joint[bus]].append(np.eye(3)[:, model.place[1][own]] @ injected[own] - shunt)
        self._equations += [
            sum(terms)[np.flatnonzero(model.phases[bus])] == 0
            for bus, terms in enumerate(balance)
            if bus and terms
        ]
        self.squared_currents = sum(currents)
        buses, phases = model.monitors
        self.v_squared = cp.hstack([cp.real(_diagonal(each)) for each in v])[3 * buses + phases]
        self._free = np.flatnonzero(joint[buses] > 0)

    def within(self, low_pu: float, high_pu: float) -> list[Any]:
        """The equations, and limits on every voltage that the source does not fix."""
        free = self.v_squared[self._free]
        return [*self._equations, free >= low_pu**2, free <= high_pu**2]


def _diagonal(matrix: Any) -> Any:
    every = np.arange(matrix.shape[0])
    return matrix[every, every]


def _same(a: Any, b: Any) -> list[Any]:
    """That two Hermitian matrices are equal, with no equation twice."""
    gap, size = a - b, a.shape[0]
    upper = [gap[np.triu_indices(size, 1)] == 0] if size > 1 else []
    return [cp.real(_diagonal(gap)) == 0, *upper]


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
