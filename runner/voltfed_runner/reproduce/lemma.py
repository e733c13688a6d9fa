"""Lemma 1: the error in the lossless model's squared voltages."""

from dataclasses import dataclass

import numpy as np

from voltfed.arrays import Complexes, Floats
from voltfed.network.radial import feeding_admittance
from voltfed_runner.assembly import Study
from voltfed_runner.reproduce import style
from voltfed_runner.reproduce.branch_flow import GAMMA, BranchFlow
from voltfed_runner.reproduce.dense import LosslessModel
from voltfed_runner.reproduce.runs import Runs, replay
from voltfed_runner.reproduce.section import Section, Table, agreement

_ROUNDING = 1e-9


@dataclass(frozen=True)
class VoltageErrors:
    """(M,) the lossless model's squared voltages less others, in pu^2, without control."""

    opendss: Floats
    intermediate: Floats
    """Less those of the paper's model with losses and balanced voltages."""
    lemma: Floats
    """The lemma's prediction of `intermediate`."""
    as_printed: Floats
    """The same, with each loss spread over the phases of its own line only."""


def voltage_errors(study: Study) -> VoltageErrors:
    """The squared currents, which the lemma takes as given, are OpenDSS's."""
    measured = replay(study, study.plant.fleet.state.preferred) ** 2
    model, lossless = BranchFlow(study), LosslessModel(study)
    feeder, z = study.feeder, model.z
    current = model.by_bus(feeding_admittance(feeder, feeder.branches) @ study.plant.v_pu)
    ell = current[:, :, None] * current[:, None, :].conj()
    loss = np.einsum("bij,bji->bi", z, ell)
    gamma = GAMMA * model.phases[:, :, None] * model.phases[:, None, :]

    def drop(flow: Complexes) -> Floats:
        """The diagonal of ``flow z^H + z flow^H - z l z^H``, summed along each monitor's path."""
        diagonal = np.einsum("bij,bij->bi", 2 * flow - z @ ell, z.conj()).real
        return model.sum_above(diagonal)[model.monitors].real

    sent = model.sum_below(loss - model.by_bus(lossless.nominal_kva))
    intermediate = lossless.source_pu**2 - drop(gamma * sent[:, None, :])
    estimate = lossless.nominal_v_squared()
    return VoltageErrors(
        opendss=estimate - measured,
        intermediate=estimate - intermediate,
        lemma=drop(gamma * model.sum_below(loss)[:, None, :]),
        as_printed=drop(model.sum_below(gamma * loss[:, None, :])),
    )


def lemma(runs: Runs) -> Section:
    section = Section(
        "Lemma 1: the lossless model's voltage error",
        "Without control, and with OpenDSS's currents. The error is the lossless model's squared "
        "voltage less OpenDSS's. The lemma predicts the error against an intermediate model, which "
        "has losses but assumes balanced voltages. Each miss is the largest over all nodes. As "
        "printed, the lemma spreads a loss over the phases of the line where it arises; the proof "
        "needs those of the line that carries it.",
        "the lemma gives the error exactly, and shows that the lossless model is optimistic at "
        "every bus. It has no numerical check.",
    )
    figure, panels = style.panels(1, len(runs.cases), 3.6, wspace=0.16)
    rows: list[list[object]] = []
    nodes: list[list[object]] = []
    for case, axes in zip(runs.cases, panels, strict=True):
        study = case.study()
        errors = voltage_errors(study)
        miss, printed_miss, true_miss = (
            abs(a - b).max()
            for a, b in (
                (errors.lemma, errors.intermediate),
                (errors.as_printed, errors.intermediate),
                (errors.lemma, errors.opendss),
            )
        )
        low = int((errors.opendss < -1e-4).sum())
        largest = (errors.opendss.max(), errors.lemma.max())
        rows.append([case.title, *largest, miss, printed_miss, true_miss, low])
        each = zip(study.monitors.names, *vars(errors).values(), strict=True)
        nodes += [[case.title, *row] for row in each]
        section.ours.append(
            f"{case.title}: the lemma is {'exact' if miss < _ROUNDING else 'not exact'} for the "
            f"intermediate model, {agreement(miss < _ROUNDING)}. Against OpenDSS it misses by up "
            f"to {true_miss / errors.opendss.max():.0%} of the largest error. The lossless model "
            f"is pessimistic, by more than 1e-4 pu², at {low:,} of {len(errors.lemma):,} nodes, "
            f"{agreement(low == 0)}."
        )
        phase = study.feeder.node_number[study.monitors.node]
        for k, name in enumerate("abc"):
            x, y = errors.lemma[phase == k + 1], errors.opendss[phase == k + 1]
            axes.scatter(x, y, 9, style.colour(k), linewidths=0, label=f"phase {name}")
        axes.axline((0, 0), slope=1, color=style.GREY, linewidth=1)
        axes.set(title=case.title, xlabel="Lemma 1, pu²", ylabel="Error against OpenDSS, pu²")
        axes.legend(loc="upper left", markerscale=1.6, handletextpad=0)
    columns = {
        "Feeder": "",
        "Largest error, pu²": ".4f",
        "Largest by the lemma, pu²": ".4f",
        "Miss, intermediate model": ".0e",
        "Miss, as printed": ".1e",
        "Miss, OpenDSS": ".1e",
        "Pessimistic nodes": ",d",
    }
    kinds = ("Against OpenDSS", "Against the intermediate model", "Lemma", "Lemma as printed")
    node_columns = dict.fromkeys(["Feeder", "Node", *(f"{kind}, pu²" for kind in kinds)], "")
    section.tables = [
        Table("lemma", columns, rows),
        Table("lemma-nodes", node_columns, nodes, on_page=False),
    ]
    section.add_picture("lemma", "Each node's error against the lemma's prediction", figure)
    return section
