"""The preset ``operator``: the defaults with which a utility would run a feeder."""

from typing import Any

CURTAILMENT_PRICE = 0.10
"""Of a kWh, about what it sells for."""
KVAR_WEIGHT = 1e-6
"""The last of 1,000 kvar then costs a fiftieth of a curtailed kW, so kvar is spent first."""

Table = dict[str, Any]


def with_operator_defaults(scenario: Table) -> Table:
    """The unchecked `scenario`, with the preset's value for each key that it leaves out."""
    filled = dict(scenario)
    if isinstance(feeder := scenario.get("feeder"), dict):
        filled["feeder"] = {"controls": "optimal"} | feeder
    if isinstance(tables := scenario.get("devices"), list | tuple):
        filled["devices"] = [operator_table(t) if isinstance(t, dict) else t for t in tables]
    return filled


def operator_table(table: Table) -> Table:
    """A ``[[devices]]`` table, with the preset's defaults for the class that it names."""
    kind = str(table.get("match")).strip().lower().partition(".")[0]
    if kind == "load":
        return {"min_fraction": 1.0, "voltage_dependent": True} | table
    if kind in ("pvsystem", "storage", "generator"):
        weights = {} if "weight" in table else {"weight": 0.0, "weight_q": KVAR_WEIGHT}
        return {"price": CURTAILMENT_PRICE} | weights | table
    return table
