"""Users' components.json files name the definition by the path that voltfed 0.1.0 printed."""

from pathlib import Path

import voltfed


def test_the_released_path_holds_the_present_definition():
    package = Path(voltfed.__file__).parent
    released, present = (
        package / folder / "oedisi" / "component" / "component_definition.json"
        for folder in ("cosim", "bridges")
    )
    assert released.read_bytes() == present.read_bytes()
