"""Makes the CC or an RC from its data."""

from voltfed.parties.cc import CentralCoordinator
from voltfed.parties.rc import RegionalController
from voltfed.parties.spec import ControllerSpec
from voltfed.protocol.party import Party
from voltfed.protocol.topics import CC


def controller_for(spec: ControllerSpec) -> Party:
    return CentralCoordinator(spec) if spec.name == CC else RegionalController(spec)
