"""The one printer of tables, and the forms in which figures are written."""

import math
import re
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

Row = dict[str, str]  # from a column's heading to its cell
Table = Iterator[Row]

PAGE = Path(__file__).parents[1] / "docs" / "benchmarks.md"


def rows_of(table: Callable[[], Table]) -> list[Row]:
    return list(table())


def markdown(rows: Sequence[Row]) -> str:
    """Return a table with every column that any row has. A missing cell is left empty."""
    headings = list(dict.fromkeys(heading for row in rows for heading in row))
    lines = [_line(headings), "|---" * len(headings) + "|"]
    for row in rows:
        lines.append(_line([row.get(heading, "") for heading in headings]))
    return "\n".join(lines)


def _line(cells: Sequence[str]) -> str:
    return "| " + " | ".join(cells) + " |"


def record(name: str, table: str) -> None:
    """Replace the table that follows the comment `<!-- name -->`, if the page has that."""
    marker = f"<!-- {name} -->\n\n"
    old_table = re.compile(re.escape(marker) + r"(\|.*\n)+")
    PAGE.write_text(old_table.sub(lambda _: f"{marker}{table}\n", PAGE.read_text()))


def rounded(value: float, digits: int = 2) -> str:
    """Write a number with this many significant digits, and never with an exponent."""
    value = float(f"{float(value):.{digits}g}")
    if value == 0 or not math.isfinite(value):
        return f"{value:g}"
    decimals = digits - 1 - math.floor(math.log10(abs(value)))
    return f"{value:,.{max(decimals, 0)}f}"


def duration(seconds: float) -> str:
    for unit, size in (("s", 1), ("ms", 1e-3), ("µs", 1e-6)):
        if seconds >= size / 10:
            return f"{rounded(seconds / size)} {unit}"
    return f"{rounded(seconds * 1e9)} ns"


def factor(ratio: float) -> str:
    return f"{rounded(ratio)}×"


def percent(share: float, decimals: int = 1) -> str:
    """Write a share as a percentage. "100%" means all, and "0%" none."""
    if share in (0, 1):
        return f"{float(share):.0%}"
    return f"{float(share):.{decimals}%}"


def gigabytes(amount: float) -> str:
    return f"{amount:.2f} GB"
