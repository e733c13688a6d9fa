"""The hierarchical coupling term against a dense, literal transcription of the paper."""

import numpy as np
import pytest

from harness import Hierarchy, study_of

ALPHA = np.exp(-2j * np.pi / 3)
BASE_V = 4160 / 3**0.5


class RandomFeeder:
    """A synthetic tree with random phases, impedances and loads, and random region roots."""

    def __init__(self, seed, folder):
        random = np.random.default_rng(seed)
        size = int(random.integers(8, 30))
        self.parent, self.phases, self.z = {}, {0: [0, 1, 2]}, {}
        lines = ["new circuit.random basekv=4.16 bus1=b0 pu=1.03 r1=0 x1=1e-4 r0=0 x0=1e-4"]
        for j in range(1, size):
            i = self.parent[j] = int(random.integers(max(0, j - 5), j))
            kept = [phi for phi in self.phases[i] if random.random() < 0.85]
            own = self.phases[j] = kept or self.phases[i][:1]
            z = random.uniform(0.01, 0.03, (3, 3)) + 1j * random.uniform(0.02, 0.06, (3, 3))
            z = self.z[j] = z + z.T + np.eye(3) * (0.1 + 0.2j)
            r, x, c = (
                "|".join(" ".join(repr(float(m[a, b])) for b in own if b <= a) for a in own)
                for m in (z.real, z.imag, 0 * z.real)
            )
            nodes = "".join(f".{phi + 1}" for phi in own)
            lines.append(
                f"new line.l{j} phases={len(own)} bus1=b{i}{nodes} bus2=b{j}{nodes} "
                f"rmatrix=[{r}] xmatrix=[{x}] cmatrix=[{c}] length=1"
            )
            lines += [
                f"new load.d{j}_{phi} bus1=b{j}.{phi + 1} phases=1 kv=2.4 vminpu=0.5 vmaxpu=1.5 "
                f"kw={random.uniform(5, 40):.2f} kvar={random.uniform(2, 20):.2f}"
                for phi in own
            ]
        self.master = folder / "random.dss"
        self.master.write_text("\n".join([*lines, "set voltagebases=[4.16]", "calcv"]))
        self.roots = []
        for j in random.permutation(np.arange(1, size))[: seed % 5 + 1]:
            if not any(j in self.path(k) or k in self.path(j) for k in self.roots):
                self.roots.append(int(j))

    def path(self, j):
        return [j, *self.path(self.parent[j])] if j else []

    def linear(self, j, h, phi, varphi):
        """R and X of the paper's MLineargrad."""
        shared = set(self.path(j)) & set(self.path(h))
        total = sum(self.z[t][phi, varphi].conjugate() * ALPHA ** (phi - varphi) for t in shared)
        return np.array([2 * np.real(total), -2 * np.imag(total)])

    def improved(self, j, h, phi, varphi, volts, amps):
        """The paper's MultiImpGrad, in ohms, volts and watts."""
        i, z, own = self.parent[j], self.z[j], self.phases[j]
        flow, ell = np.outer(volts[i], amps[j].conj()), np.outer(amps[j], amps[j].conj())
        v_i = abs(volts[i][phi]) ** 2
        loss = sum(ell[a, b] * z[phi, a] * z[phi, b].conjugate() for a in own for b in own)
        result = (1 - loss.real / v_i) * self.linear(i, h, phi, varphi)
        if j in self.path(h):
            turned = ALPHA ** (phi - varphi) * z[phi, varphi].conjugate()
            mixed = sum(turned * flow[phi, a].conjugate() * z[phi, a] for a in own)
            result[0] += 2 * turned.real - 2 / v_i * mixed.real
            result[1] += -2 * turned.imag + 2 / v_i * mixed.imag
        return result

    def state(self, dss):
        """Each bus's voltages and the current into it, as OpenDSS reports them."""
        volts, amps = {}, {}
        for j, own in self.phases.items():
            volts[j], amps[j] = np.zeros((2, 3), complex)
            dss.Circuit.SetActiveBus(f"b{j}")
            volts[j][np.array(dss.Bus.Nodes()) - 1] = np.array(dss.Bus.Voltages()).view(complex)
            if j:
                dss.Circuit.SetActiveElement(f"line.l{j}")
                amps[j][own] = -np.array(dss.CktElement.Currents()).view(complex)[len(own) :]
        return volts, amps


@pytest.mark.parametrize("gradient", ["linear", "improved"])
@pytest.mark.parametrize("seed", range(10))
def test_coupling_term_equals_the_dense_formulas(seed, gradient, tmp_path):
    feeder = RandomFeeder(seed, tmp_path)
    roots = [f"b{j}" for j in feeder.roots]
    study = study_of(feeder.master, regions__roots=roots, control__gradient=gradient)
    hierarchy = Hierarchy(study)
    volts, amps = feeder.state(study.circuit.dss)
    nodes = [(int(n[1:-2]), int(n[-1]) - 1) for n in study.monitors.names]
    devices = [tuple(map(int, study.circuit.names[k][6:].split("_"))) for k in study.devices]

    def entry(j, phi, h, varphi):
        if gradient == "linear" or j == 0:
            return feeder.linear(j, h, phi, varphi)
        return feeder.improved(j, h, phi, varphi, volts, amps)

    dense = np.array([[entry(*node, *device) for device in devices] for node in nodes])
    dense *= 1e3 / BASE_V**2
    random = np.random.default_rng(seed)
    duals, change = random.normal(size=len(nodes)), random.normal(size=(len(devices), 2))

    for ours, theirs in (
        (hierarchy.coupling(duals), np.einsum("m,mdk->dk", duals, dense)),
        (hierarchy.forward(change), np.einsum("mdk,dk->m", dense, change)),
    ):
        assert abs(ours - theirs).max() < 1e-10 * abs(theirs).max()
