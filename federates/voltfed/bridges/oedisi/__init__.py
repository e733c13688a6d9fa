"""The CC and the RCs as one OEDISI component. Its modules need the `oedisi` extra."""

import importlib.util
from pathlib import Path

from voltfed.errors import InputError

DEFINITION = Path(__file__).parent / "component" / "component_definition.json"


def run_component(folder: Path) -> int:
    """Run the federate that `oedisi build` configured in `folder`. Returns the exit status."""
    if importlib.util.find_spec("oedisi") is None:
        raise InputError(
            'the OEDISI component needs the oedisi extra: run `pip install ".[oedisi]"` '
            "in a clone of voltfed"
        )
    from voltfed.bridges.oedisi.federate import run

    return run(folder)
