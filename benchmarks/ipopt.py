"""The same AC problem in a general solver: IPOPT, through casadi."""

import time
from importlib.util import find_spec

import numpy as np
from scipy import sparse
from threadpoolctl import threadpool_limits

from benchmarks.runs import DEFAULT, converged, study_of, violation_pu
from benchmarks.table import Outcome, Ratio, interleave
from voltfed.arrays import Floats
from voltfed.errors import InputError, RunError
from voltfed.network.feeder import GROUND
from voltfed.network.injections import law_factors
from voltfed_runner.assembly import Study
from voltfed_runner.reproduce.dense import wye_incidence
from voltfed_runner.reproduce.runs import replay

OPTIONS = {
    "print_level": 0,
    "sb": "yes",
    "tol": 1e-4,
    "mu_strategy": "adaptive",
    "nlp_scaling_method": "none",
}
"""Of the settings tried, these take the fewest iterations. IPOPT's own scaling takes far more."""
BASE_KVA = 1e3


class AcProblem:
    """Least cost subject to current balance at each node, in rectangular voltages.

    For grounded wye elements at constant power, and devices whose sets are boxes. Balance is in per
    unit of `BASE_KVA`, and linear at a node without load. First and second derivatives are exact.
    """

    def __init__(self, study: Study, options: dict[str, object] | None = None) -> None:
        import casadi

        feeder, plant, state = study.feeder, study.plant, study.plant.fleet.state
        _check(study)
        v_pu = plant.v_pu
        size, devices = len(v_pu), len(study.devices)

        def matrix(values: sparse.sparray) -> casadi.DM:
            values = sparse.csc_matrix(values, copy=True)
            values.eliminate_zeros()
            return casadi.DM(values)

        e, f = casadi.SX.sym("e", size), casadi.SX.sym("f", size)
        dp, dq = casadi.SX.sym("dp", devices), casadi.SX.sym("dq", devices)
        at_nodes = wye_incidence(study)
        preferred = plant.nominal.copy()
        preferred[study.devices] = self._preferred = state.preferred
        shares, fixed = matrix(at_nodes[:, study.devices]), at_nodes @ preferred
        p, q = fixed[:, 0] + shares @ dp, fixed[:, 1] + shares @ dq
        y = feeder.admittance_pu(feeder.branches)
        g, b, source = matrix(y.real), matrix(y.imag), feeder.source_amps * feeder.base_v / 1e3
        squared, scale = e**2 + f**2, 1 / BASE_KVA
        real = (g @ e - b @ f - source.real - (p * e + q * f) / squared) * scale
        imaginary = (b @ e + g @ f - source.imag - (p * f - q * e) / squared) * scale
        problem = {
            "x": casadi.vertcat(dp, dq, e, f),
            "f": casadi.dot(state.weight[:, 0], dp**2) + casadi.dot(state.weight[:, 1], dq**2),
            "g": casadi.vertcat(real, imaginary, squared[study.monitors.node.tolist()]),
        }
        settings = {"print_time": False, "ipopt": {**OPTIONS, **(options or {})}}
        self._solver = casadi.nlpsol("opf", "ipopt", problem, settings)
        free, zeros = np.full(2 * size, np.inf), np.zeros(2 * size)
        low, high = (np.full(len(study.monitors.node), limit**2) for limit in plant.limits)
        self._arguments = {
            "x0": np.concatenate([np.zeros(2 * devices), v_pu.real, v_pu.imag]),
            "lbx": np.concatenate([(state.low - state.preferred).T.ravel(), -free]),
            "ubx": np.concatenate([(state.high - state.preferred).T.ravel(), free]),
            "lbg": np.concatenate([zeros, low]),
            "ubg": np.concatenate([zeros, high]),
        }
        self.iterations = 0

    def solve(self) -> Floats:
        """The set-points (D, 2), starting from the uncontrolled power flow."""
        x = self._solver(**self._arguments)["x"].full().ravel()
        statistics = self._solver.stats()
        if not statistics["success"]:
            raise RunError(f"IPOPT ended with {statistics['return_status']}")
        self.iterations = statistics["iter_count"]
        return self._preferred + x[: self._preferred.size].reshape(2, -1).T


def _check(study: Study) -> None:
    """Also leaves the plant at the uncontrolled power flow."""
    state, legs = study.plant.fleet.state, study.feeder.injections
    replay(study, state.preferred)
    laws = np.delete(legs.law, study.devices, axis=0)
    constant = all(np.allclose(law_factors(laws, np.full(len(laws), v))[0], 1) for v in (0.8, 1.1))
    boxes = not any(study.plant.fleet.kinds) and np.isinf([state.kva, state.q_per_p]).all()
    if not (constant and boxes and (study.monitors.other == GROUND).all()):
        raise InputError(
            "the IPOPT baseline needs constant-power loads as devices, and limits to ground"
        )


def measure(quick: bool) -> Outcome:
    if find_spec("casadi") is None:
        return Outcome(notes=['IPOPT is skipped: it needs `pip install ".[bench]"`.'])
    study = study_of(DEFAULT)
    problem, answers = AcProblem(study), {}

    def ipopt() -> dict[str, float]:
        with threadpool_limits(1):
            start = time.perf_counter()
            answers["IPOPT"] = problem.solve()
            return {"IPOPT": time.perf_counter() - start}

    def default() -> dict[str, float]:
        run = converged(study_of(DEFAULT))
        answers["default"] = run.last.setpoints
        return {"default": run.total_s}

    seconds = interleave(1 if quick else 5, ipopt, default)
    cost, outside = {}, {}
    for name, setpoints in answers.items():
        outside[name] = violation_pu(replay(study, setpoints), study.plant.limits)
        cost[name] = float(study.plant.fleet.cost(setpoints).sum())
    excess = cost["default"] / cost["IPOPT"] - 1
    note = (
        f"IPOPT takes {problem.iterations} iterations. Replayed in OpenDSS, its answer costs "
        f"{cost['IPOPT']:,.2f} kW² with a worst violation of {outside['IPOPT']:.0e} pu; the "
        f"default's costs {cost['default']:,.2f} kW² ({excess:+.4%}) with "
        f"{outside['default']:.0e} pu."
    )
    title = "Solve time, IPOPT over the default, with costs within 0.1%"
    valid = abs(excess) <= 1e-3 and max(outside.values()) <= 1e-4
    ratio = Ratio(title, seconds["IPOPT"], seconds["default"], "s", at_least=10, valid=valid)
    return Outcome([ratio], [note])
