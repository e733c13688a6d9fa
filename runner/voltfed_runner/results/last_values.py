"""The files that hold a run's last values, and each row's figures over the run."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from voltfed.parties.records import Departure, RunInfo
from voltfed_runner.results import folder
from voltfed_runner.results.files import csv_text, write_csv
from voltfed_runner.results.parquet import Columns, write_table
from voltfed_runner.results.totals import Totals


def write_buses(out: Path, info: RunInfo) -> None:
    columns = {
        "bus": info.buses,
        "parent": info.bus_parent.astype(np.int64),
        "area": [info.areas[area] for area in info.bus_area],
        "distance_km": info.bus_distance_km,
        "x": info.bus_xy[:, 0],
        "y": info.bus_xy[:, 1],
    }
    write_table(folder.table_path(out, "buses"), columns)


def write_last_values(out: Path, info: RunInfo, totals: Totals) -> None:
    nodes, devices, ledgers = totals.nodes, totals.devices, totals.ledgers
    if not np.isnan(nodes["v_pu"]).all():
        _csv(out / "voltages.csv", "node", info.nodes, nodes, "v_pu")
    _table(out, "nodes", "node", info.nodes, info.node_bus, nodes)
    _table(out, "devices", "device", info.devices, info.device_bus, devices)
    totals.metering.write(out)
    if not totals.run["steps"]:
        return
    _csv(out / "setpoints.csv", "device", info.devices, devices, "p_kw", "q_kvar")
    _csv(out / "positions.csv", "element", info.stepped.names, ledgers.positions, "position")
    limits, branches, priced = info.limits, info.branches, info.price_nodes
    if info.stepped.names:
        _table(out, "positions", "element", *info.stepped, ledgers.positions)
    if priced.names:
        _csv(out / "prices.csv", "node", priced.names, ledgers.prices, "price_kw", "price_kvar")
        _table(out, "prices", "node", *priced, ledgers.prices)
    if limits.names:
        about = {"kind": limits.kinds, "unit": limits.units}
        _table(out, "limits", "name", limits.names, limits.bus, about | ledgers.limits)
    if branches.names:
        rating = {"normal_amps": branches.normal_amps, "rating_assumed": 1 * branches.assumed}
        _table(out, "branches", "element", branches.names, branches.bus, rating | ledgers.branches)
    if ledgers.departures:
        vehicles, *values = zip(*ledgers.departures, strict=True)
        header = ",".join(Departure._fields)
        write_csv(out / "departures.csv", header, map(csv_text, vehicles), *values)


def _csv(path: Path, key: str, names: Sequence[str], source: Columns, *columns: str) -> None:
    values = (source[column].tolist() for column in columns)
    write_csv(path, ",".join([key, *columns]), map(csv_text, names), *values)


def _table(
    out: Path, table: str, key: str, names: Sequence[str], buses: np.ndarray, columns: dict
) -> None:
    place = {key: names, "bus_index": np.asarray(buses, np.int64)}
    write_table(folder.table_path(out, table), place | columns)
