"""Which commands, options and properties of a user's script reach the engine."""

import re
from contextlib import suppress
from functools import cache
from typing import NamedTuple

import opendssdirect

from voltfed.opendss.script_syntax import Names
from voltfed.opendss.spellings import CLASSES, TRANSLATED_CLASSES


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


# A command that is named nowhere here or in script.py is skipped: it reports, plots, writes,
# starts a program or moves the clock.
BUILD = _words(
    "select enable disable open close reset var setkvbase buildy init makebuslist reprocessbuses"
    " makeposseq interpolate rotate setbusxy reconductor rephase setloadandgenkv"
)
NEED_SOLUTION = _words("allocateloads reduce remove")
# EPRI's own program has these too. None of them changes the circuit.
OTHER_PROGRAM = re.compile(r"gis\w+|tear_circuit|aggregateprofiles|fncspublish|helicspublish")
WRITE_SCRIPTS = _words("save export distribute alignfile cvrtloadshapes doscmd")

SKIPPED_OPTIONS = _words(
    "mode number hour sec time stepsize h"  # the scenario keeps the clock
    " editor recorder querylog tracecontrol showexport showreports registryupdate casename"
    " demandinterval diverbose overloadreport voltexceptionreport dssvisualizationtool"
    " numcpus numcores numactors activeactor cpu actorprogress parallel concatenatereports"
    " numanodes coverage num_subcircuits adiakoptics linkbranches usemylinkbranches"
)

# Their first property names another element. The engine looks that up at once, and EPRI's program
# only at the end of the line, so that there a stray word before it does no harm.
ATTACHED_CLASSES = _words(
    "monitor energymeter sensor capcontrol regcontrol swtcontrol fuse relay recloser"
)
# The classes with a property that reads a file by name, writes one or loads a library,
# and those that other versions spell otherwise.
WATCHED_CLASSES = (
    _words(
        "loadshape tshape priceshape xycurve growthshape spectrum"
        " generator storage pvsystem indmach012 capcontrol regcontrol energymeter"
    )
    | TRANSLATED_CLASSES
    | ATTACHED_CLASSES
)
TEXT_FILES = _words("csvfile pqcsvfile")
BINARY_FILES = _words("sngfile dblfile")
SKIPPED_PROPERTIES = _words(
    "debugtrace memorymapping"
    " shaftmodel shaftdata dynadll dynadata userdata"  # no power flow uses these
)
# An action's first letter selects it: DblSave, SngSave, Save and ZoneDump write files.
_WRITING_ACTIONS = ("d", "s", "z")
# Any other word on a meter is a stray one, which the engine would refuse.
_METER_ACTIONS = {"energymeter": ("allocate", "clear", "reduce", "takesample"), "monitor": ()}


def is_action_run(kind: str, action: str) -> bool:
    if kind in _METER_ACTIONS:
        return any(known.startswith(action) for known in _METER_ACTIONS[kind])
    return not action.startswith(_WRITING_ACTIONS)


class Vocabulary(NamedTuple):
    commands: Names
    options: Names
    properties: dict[str, Names]


@cache
def vocabulary() -> Vocabulary:
    """The engine's own lists, whose order decides what an abbreviation means."""
    dss = opendssdirect.NewContext()
    executive = dss.Executive
    commands = Names(executive.Command(at + 1) for at in range(executive.NumCommands()))
    options = Names(executive.Option(at + 1) for at in range(executive.NumOptions()))
    dss.Text.Command("new circuit.names")
    properties = {}
    for kind in WATCHED_CLASSES - CLASSES.keys():
        with suppress(opendssdirect.DSSException):  # a control objects to having no element
            dss.Text.Command(f"new {kind}.names")
        properties[kind] = Names(dss.Element.AllPropertyNames())
    return Vocabulary(commands, options, properties)
