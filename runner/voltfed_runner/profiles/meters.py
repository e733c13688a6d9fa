"""Decide which element each meter belongs to: by its name, or by the scenario's table."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Sequence
from decimal import Decimal
from difflib import get_close_matches
from fnmatch import fnmatchcase
from pathlib import Path

from voltfed.errors import InputError
from voltfed_runner.profiles.header import Header, top_rows
from voltfed_runner.profiles.sheet import Column, labels
from voltfed_runner.profiles.sources import open_source
from voltfed_runner.scenario.profiles import Profile, TableFile

_METER_WORDS = (  # those of the first kind name a meter more surely
    "meter|meterid|meterno|mpan|mprn|nmi|esiid|icp|cups|pod|prm|pdl|ean|lclid|zähler|zaehler"
    "|zählernummer|zählpunkt|compteur|contador|serial|msn",
    "customer|account|premise|site|service|sdp|device|household|consumer|element|load|name|id",
)


def meter_rank(column: Column) -> int:
    """2 if the heading names a meter, 1 if it names what has one, and else 0."""
    if column.words & {"type", "class", "status", "reading", "value", "kw", "kwh", "multiplier"}:
        return 0
    sure, likely = (any(re.fullmatch(kind, word) for word in column.words) for kind in _METER_WORDS)
    return 2 if sure else int(likely)


def plain_name(cell: str) -> str:
    """A name in lower case, without the marks by which a spreadsheet keeps a number as text."""
    name = unicodedata.normalize("NFC", cell).lower().strip()
    return re.sub(r"""^'(?=\d)|^="(.*)"$""", r"\1", name)


def _as_number(name: str) -> str:
    """A spreadsheet drops a number's leading zeros, and may group its digits or add ".0"."""
    name = unicodedata.normalize("NFKC", name)
    if re.fullmatch(r"\d{1,3}([,. ']\d{3})+", name):
        return re.sub(r"\D", "", name)
    if re.fullmatch(r"\d+(\.0+)?|\d(\.\d+)?e\+?\d\d?", name):
        return format(Decimal(name), "f").partition(".")[0]
    return name


class Directory:
    """The elements that a profile may drive, and the names by which a file may call them."""

    def __init__(self, elements: Sequence[str], spec: Profile) -> None:
        self._path = spec.file
        self._called = defaultdict(list)  # both "load.s1a" and "s1a" lead to load.s1a
        for element in elements:
            self._called[element].append(element)
            self._called[element.partition(".")[2]].append(element)
        self.matched = self._matched(elements, spec.match)
        self.wanted = set(self.matched)
        self.table: dict[str, str] = {}
        """The element of each meter that the scenario lists."""
        if isinstance(spec.meters, Path):
            self._enter(self._read_table(TableFile(file=spec.meters, encoding=spec.encoding)))
        elif spec.meters:
            self._enter(("meters", meter, name) for meter, name in spec.meters.items())
        self._by_number = defaultdict(list)
        for meter in self.table:
            self._by_number[_as_number(meter)].append(meter)

    def listed_as(self, meter: str) -> str | None:
        """The table's name for a meter of the file."""
        alike = self._by_number.get(_as_number(meter), [])
        return meter if meter in self.table else alike[0] if len(alike) == 1 else None

    def knows(self, meter: str) -> bool:
        return meter in self._called or self.listed_as(meter) is not None

    def element_of(self, meter: str, label: str) -> str | None:
        """The matched element that has this meter, if any."""
        listed = self.listed_as(meter)
        named = [self.table[listed]] if listed else self._called.get(meter, [])
        if len(owners := [element for element in named if element in self.wanted]) > 1:
            raise InputError(
                f"{self._path}: {label} could be {' or '.join(owners)}; "
                "name it in full, or set match"
            )
        return owners[0] if owners else None

    def suggestion(self, name: str) -> str:
        close = get_close_matches(name, self._called, n=1)
        return f'; did you mean "{close[0]}"?' if close else ""

    def _matched(self, elements: Sequence[str], pattern: str | None) -> list[str]:
        if not pattern:
            return list(elements)
        given = f'{self._path}: match = "{pattern}"'
        if len(exact := self._called.get(pattern, [])) > 1:
            raise InputError(f"{given} could be {' or '.join(exact)}; name it in full")
        if matched := exact or [element for element in elements if fnmatchcase(element, pattern)]:
            return matched
        raise InputError(f"{given} fits no element{self.suggestion(pattern)}")

    def _enter(self, entries: Iterable[tuple[str, str, str]]) -> None:
        for place, meter, name in entries:
            if not meter:
                raise InputError(f'{place}: the meter of "{name}" is missing')
            named = self._called.get(name, [])
            named = [element for element in named if element in self.wanted] or named
            if len(named) != 1:
                problem = (
                    f"could be {' or '.join(named)}; name it in full"
                    if named
                    else f"is no load, PV system or generator{self.suggestion(name)}"
                )
                raise InputError(f'{place}: "{name}", of meter "{meter}", {problem}')
            if self.table.setdefault(meter, named[0]) != named[0]:
                raise InputError(
                    f'{place}: meter "{meter}" is on both {self.table[meter]} and {named[0]}'
                )

    def _read_table(self, spec: TableFile) -> list[tuple[str, str, str]]:
        """The place, the meter and the element of each row. A row may leave the element empty."""
        sheet = open_source(spec, self._find_header).whole()
        cells = {
            column: [plain_name(cell or "") for cell in column.cells.cast("string").to_pylist()]
            for column in sheet.columns
        }
        elements = max(
            cells,
            key=lambda c: (sum(map(self._called.__contains__, cells[c])), -meter_rank(c), c.number),
        )
        others = [column for column in cells if column is not elements and any(cells[column])]
        best = max(map(meter_rank, others), default=0)
        if len(meters := [column for column in others if meter_rank(column) == best]) != 1:
            raise sheet.error(
                f"beside its elements in column {elements.label}, the table needs one column of "
                f'meters, headed "meter"; it has {labels(meters) or "none"}'
            )
        rows = zip(sheet.rows, cells[meters[0]], cells[elements], strict=True)
        return [(f"{spec.file}, row {row}", m, name) for row, m, name in rows if name]

    def _find_header(self, lines: list[str], spec: TableFile, delimiter: str = ",") -> Header:
        """The header is the last row of mere words above the first that names an element."""
        top = {at: row for at, row in top_rows(lines).items() if sum(map(bool, row)) > 1}
        named = [at for at, row in top.items() if self._called.keys() & set(map(plain_name, row))]
        if not named:
            raise InputError(f"{spec.file}: no row has a meter and a load, PV system or generator")
        width = max(map(len, top.values()))
        for at, row in reversed([(at, row) for at, row in top.items() if at < named[0]]):
            worded = all(
                re.search(r"[^\W\d]", cell) and not re.search(r"\d|\.\w", cell)
                for cell in row
                if cell
            )
            if worded:
                return Header(spec.file, row + [""] * (width - len(row)), at + 1, delimiter)
        return Header(spec.file, [""] * width, next(iter(top)), delimiter)
