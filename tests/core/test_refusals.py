"""The table in docs/limits.md is the code's own. `python -m tests.core.test_refusals` writes it."""

from pathlib import Path

from lmjax.core.refusals import REFUSALS

PAGE = Path(__file__).parents[2] / "docs/limits.md"
ABOVE_THE_ROWS = "|---|---|---|\n"


def page_with_the_present_table():
    text, _ = PAGE.read_text().split(ABOVE_THE_ROWS)
    rows = [f"| {feature} | {'; '.join(others)} | {why} |\n" for feature, others, why in REFUSALS]
    return text + ABOVE_THE_ROWS + "".join(rows)


def test_the_docs_show_the_table_of_refusals():
    assert PAGE.read_text() == page_with_the_present_table()


if __name__ == "__main__":
    PAGE.write_text(page_with_the_present_table())
