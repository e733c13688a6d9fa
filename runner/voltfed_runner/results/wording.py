"""Numbers, counts and times as people read them. Standard library only."""

SLIGHT_KW = 0.05
"""Less power or energy than this is the solver's rounding."""


def number(value: float | None, unit: str = "") -> str:
    """A figure to about four digits or more, without an exponent at ordinary sizes."""
    if value is None:
        return "unknown"
    if isinstance(value, int) or 10_000 <= abs(value) < 1e15:
        text = f"{value:,.0f}"
    else:
        text = f"{value:,.1f}" if 100 <= abs(value) < 1e15 else f"{value:.4g}"
    text = "0" if abs(value) < 1e-9 else text  # It is rounding.
    return f"{text} {unit}".rstrip()


def count(value: int, noun: str) -> str:
    return f"{value:,} {noun}{'' if value == 1 else 's'}"


def elapsed(time_s: float) -> str:
    """``13:15``, or ``day 3, 13:15`` after the first day."""
    days, seconds = divmod(round(time_s), 86_400)
    clock = f"{seconds // 3600:02d}:{seconds // 60 % 60:02d}"
    clock += f":{seconds % 60:02d}" if seconds % 60 else ""
    return f"day {days + 1}, {clock}" if days else clock


def amount(value: float, unit: str) -> str:
    """A limit's value. A plain ratio, such as unbalance, is shown in percent."""
    if unit == "pu":
        return f"{value:.4f} pu"
    return number(float(value), unit) if unit else f"{100 * value:.4g}%"


def printable(text: str) -> str:
    """Names come from users' files, and must not steer the terminal."""
    return "".join(c if c.isprintable() or c == "\n" else "?" for c in text)
