"""What one part of the reproduction yields, and how that is written out."""

import base64
import csv
import io
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from html import escape
from typing import Any

from matplotlib.figure import Figure

from voltfed_runner.report.markup import note


@dataclass(frozen=True)
class Table:
    name: str
    columns: dict[str, str]
    """Each title, with the format of its numbers on the page; "" for text."""
    rows: Sequence[Sequence[Any]]
    """None where there is no value."""
    on_page: bool = True
    """False for the data behind a picture, which go to CSV only."""

    def csv(self) -> bytes:
        text = io.StringIO()
        csv.writer(text, lineterminator="\n").writerows([list(self.columns), *self.rows])
        return text.getvalue().encode()

    def html(self) -> str:
        def line(tag: str, cells: Sequence[Any]) -> str:
            text = ""
            for cell, spec in zip(cells, self.columns.values(), strict=True):
                shown = cell if isinstance(cell, str) else "" if cell is None else f"{cell:{spec}}"
                kind = ' class="number"' if spec else ""
                text += f"<{tag}{kind}>{escape(shown)}</{tag}>"
            return f"<tr>{text}</tr>"

        lines = [line("th", list(self.columns)), *(line("td", row) for row in self.rows)]
        return '<div class="scroll"><table>\n' + "\n".join(lines) + "\n</table></div>"


@dataclass
class Section:
    title: str
    method: str
    paper: str
    """What the paper reports."""
    ours: list[str] = field(default_factory=list)
    """What this run found, in sentences made from its numbers."""
    tables: list[Table] = field(default_factory=list)
    pictures: list[tuple[str, str, bytes]] = field(default_factory=list)
    """A name, a description and a PNG image."""

    def add_picture(self, name: str, description: str, figure: Figure) -> None:
        image = io.BytesIO()
        figure.savefig(image, format="png", dpi=120, metadata={"Software": None})
        self.pictures.append((name, description, image.getvalue()))

    def files(self) -> Iterator[tuple[str, bytes]]:
        yield from ((f"{table.name}.csv", table.csv()) for table in self.tables)
        yield from ((f"{name}.png", image) for name, _, image in self.pictures)

    def html(self) -> str:
        parts = [f"<h2>{escape(self.title)}</h2>", note(self.method)]
        parts.append(f"<p><b>The paper:</b> {escape(self.paper)}</p>")
        parts.append(f"<p><b>Ours:</b> {escape(' '.join(self.ours))}</p>")
        parts += [table.html() + "<br>" for table in self.tables if table.on_page]
        for _, description, image in self.pictures:
            source = "data:image/png;base64," + base64.b64encode(image).decode()
            parts.append(f'<img alt="{escape(description)}" src="{source}">')
        return "<section>\n" + "\n".join(parts) + "\n</section>"


def agreement(holds: bool) -> str:
    return "as in the paper" if holds else "unlike the paper"
