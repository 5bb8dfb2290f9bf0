"""An object describes itself once, as text for a terminal and as a table for a notebook."""

import html
import io
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from rich.console import RenderableType


_PLAIN_PLACES = range(-6, 6)  # beyond these powers of ten, the zeros are too many to count


def rounded(values: Sequence[float], error: float) -> list[str]:
    """Return numbers as text, each rounded at the second significant digit of ``error``.

    Without an error (0 or NaN), each has five significant digits.

    >>> rounded([4388.6, 124.3, 95.6], error=124.3)
    ['4390', '120', '100']
    >>> rounded([1.2341e-7, 2.5e-9], error=2.5e-9)
    ['1.234e-07', '0.025e-07']
    """
    if not 0 < error < math.inf or not all(map(math.isfinite, values)):
        return [f"{value:.5g}" for value in values]
    place = _exponent(error) - 1
    if place in _PLAIN_PLACES:
        return [f"{round(value, -place):z.{max(-place, 0)}f}" for value in values]
    shared = _exponent(max(error, *map(abs, values)))
    return [f"{value / 10.0**shared:z.{shared - place}f}e{shared:+03d}" for value in values]


def _exponent(number: float) -> int:
    """Return the power of ten of a number's first digit, once it is rounded to two."""
    return int(f"{number:.1e}".partition("e")[2])


@dataclass(frozen=True)
class Summary:
    """A summary has a title, named facts, and a table."""

    title: str
    facts: Mapping[str, str] = field(default_factory=dict)
    header: Sequence[str] = ()
    rows: Sequence[Sequence[str]] = ()

    def __rich__(self) -> "RenderableType":
        from rich import box
        from rich.console import Group
        from rich.table import Table
        from rich.text import Text

        # Text keeps brackets in a label from being read as markup.
        facts = Table.grid(padding=(0, 2))
        facts.add_column()
        facts.add_column(overflow="fold")
        for fact in self.facts.items():
            facts.add_row(*map(Text, fact))
        table = Table(box=box.SIMPLE_HEAD, show_edge=False)
        for index, name in enumerate(self.header):
            table.add_column(Text(name), justify="right" if index else "left", overflow="fold")
        for row in self.rows:
            table.add_row(*map(Text, row))
        return Group(Text(self.title, "bold"), *(part for part in (facts, table) if part.row_count))

    def text(self) -> str:
        from rich.console import Console

        page = io.StringIO()
        Console(file=page, width=110, color_system=None, force_jupyter=False).print(self)
        return "\n".join(line.rstrip() for line in page.getvalue().splitlines())

    def html_tables(self) -> list[str]:
        """Return the facts and the table, as far as there are any, with all text escaped."""

        def row(cells: Sequence[str], tag: str = "td") -> str:
            return (
                "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"
            )

        facts = "".join(map(row, self.facts.items()))
        numbers = row(self.header, "th") + "".join(map(row, self.rows)) if self.rows else ""
        parts = {"facts": facts, "numbers": numbers}
        return [f'<table class="{kind}">{rows}</table>' for kind, rows in parts.items() if rows]

    def html(self) -> str:
        return f"<b>{html.escape(self.title)}</b>{''.join(self.html_tables())}"


class Summarised:
    """A summarised object prints as its summary."""

    def summary(self) -> Summary:
        raise NotImplementedError

    def __repr__(self) -> str:
        return self.summary().text()

    def _repr_html_(self) -> str:
        return self.summary().html()

    def __rich__(self) -> Summary:
        return self.summary()
