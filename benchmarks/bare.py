"""The floor for a round: OpenDSS sets the devices, solves and is read, and nothing else happens."""

import time
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from benchmarks.runs import WARM_UP
from voltfed.arrays import Complexes, Floats
from voltfed.errors import InputError, RunError
from voltfed.opendss.edits import matrix_kept
from voltfed_runner.assembly import Study


class BareLoop:
    """Drives a study's OpenDSS engine directly. The study only loads and scales the model."""

    def __init__(self, study: Study, batch: bool) -> None:
        study.plant.actuate(study.plant.setpoints)
        study.plant.solve()
        self._circuit = study.circuit  # The engine goes to another study once its circuit is gone.
        dss = study.circuit.dss
        place = {f"load.{name}": k for k, name in enumerate(dss.Loads.AllNames())}
        names = [study.circuit.names[k] for k in study.devices]
        if others := [name for name in names if name not in place]:
            raise InputError(f"the bare loop sets loads only, and {others[0]} is a device")
        self._loads = [place[name] for name in names]
        self._batch = dss.to_altdss().Load.batch(idx=np.array(self._loads)) if batch else None
        self.nodes = [name.lower() for name in dss.Circuit.YNodeOrder()]

    def round(self, setpoints: Floats, tolerance_pu: float) -> Complexes:
        """The volts at `nodes`, with the devices at `setpoints` (D, 2)."""
        dss = self._circuit.dss
        if self._batch is None:
            loads = dss.Loads
            for load, (p_kw, q_kvar) in zip(self._loads, (-setpoints).tolist(), strict=True):
                loads.Idx(load + 1)
                loads.kW(p_kw)
                loads.kvar(q_kvar)
        else:
            with matrix_kept(dss):
                self._batch.edit(kW=-setpoints[:, 0], kvar=-setpoints[:, 1])
        dss.Solution.Convergence(tolerance_pu)
        dss.Solution.SolveSnap()
        if not dss.Solution.Converged():
            raise RunError("the bare loop's power flow diverges")
        volts = dss.dss_ffi.buffer(dss.YMatrix.VVector(), 16 * (len(self.nodes) + 1))
        return np.frombuffer(volts, complex)[1:].copy()

    def round_ms(self, path: Sequence[tuple[Floats, float]]) -> float:
        """Wall time a round along a `Run.path`, after the warm-up. A power flow that OpenDSS gives
        up on, after all its iterations, is not counted: it would flatter voltfed."""
        seconds = []
        for setpoints, tolerance_pu in path:
            start = time.perf_counter()
            with suppress(RunError):
                self.round(setpoints, tolerance_pu)
                seconds.append(time.perf_counter() - start)
        if len(seconds) <= WARM_UP:
            raise RunError("the bare loop's power flows diverge")
        return 1e3 * float(np.mean(seconds[WARM_UP:]))
