"""How other versions of OpenDSS spell what this engine calls otherwise."""

from voltfed.opendss.script_syntax import Parameter

CLASSES = {f"{kind}2": kind for kind in ("pvsystem", "storage", "invcontrol", "storagecontroller")}
"""Version 8 had a second set of inverter classes, which later took the place of the first."""

_INVERTER = {"kvarlimit": "kvarmax", "pctpmpp": "%pmpp"}
_RENAMED = {
    "pvsystem": _INVERTER,
    "storage": _INVERTER,
    "invcontrol": {"vv_refreactivepower": "refreactivepower"},
}
_WITHOUT_EFFECT = {
    "storage": ("%idlingkvar",),
    "storagecontroller": ("pftarget", "pfband", "%ratekvar", "vardispatch", "%participation"),
    "generator": ("rneut", "xneut"),
    "energymeter": ("feeder",),
    "sensor": ("action",),
    "fuse": ("interruptingrating",),
    "recloser": ("ratedcurrent", "interruptingrating"),
    "relay": ("ratedcurrent", "interruptingrating"),
    "swtcontrol": ("ratedcurrent",),
}
_POSITIONS = {"c": "close", "o": "open", "t": "trip"}
_SWITCH = dict.fromkeys(("action", "state", "normal"), _POSITIONS)
# EPRI's program reads only the first letters of these values, and the engine reads them all.
_WORDS = {
    "relay": _SWITCH,
    "recloser": _SWITCH,
    "swtcontrol": _SWITCH,
    "fuse": {"action": _POSITIONS},
    "invcontrol": {"refreactivepower": {"varmax": "varmax", "varaval": "varaval"}},
}
_INVERTER_MODELS = ("1", "2", "3")

TRANSLATED_CLASSES = frozenset({*_RENAMED, *_WITHOUT_EFFECT, *_WORDS, *CLASSES})


def renamed(kind: str, parameter: Parameter) -> Parameter | None:
    """`parameter` under the engine's name for it; None if the engine has no such thing."""
    name = parameter.name.lower()
    if name in _WITHOUT_EFFECT.get(kind, ()):
        return None
    return Parameter(_RENAMED.get(kind, {}).get(name, parameter.name), parameter.raw)


def respelled(kind: str, parameter: Parameter) -> Parameter:
    """`parameter`, whose name is in full, with a value that the engine takes to mean the same."""
    name, value = parameter.name, parameter.value.lower()
    if kind in ("pvsystem", "storage") and name == "model":
        unknown = value.isdigit() and value not in _INVERTER_MODELS
        return Parameter(name, "1") if unknown else parameter
    for start, word in _WORDS.get(kind, {}).get(name, {}).items():
        whole = "closed" if word == "close" and name != "action" else word
        if value.startswith(start) and not whole.startswith(value):
            return Parameter(name, word)
    return parameter


def made_safe(kind: str, parameter: Parameter) -> Parameter:
    """A fuse's Action writes six phases into an array of three. State does the same within it."""
    if kind != "fuse" or parameter.name != "action":
        return parameter
    state = {"c": "closed", "o": "open", "t": "open"}.get(parameter.value[:1].lower())
    return Parameter("state", f"[{state} {state} {state}]") if state else parameter
