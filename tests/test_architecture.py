"""docs/architecture.md's table is the package's folders, and imports point down it."""

import re
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
PACKAGE = ROOT / "lmjax"
TABLE = re.findall(r"^\| `(\w+)/` \|", (ROOT / "docs/architecture.md").read_text(), re.MULTILINE)


def test_the_table_lists_every_folder():
    assert sorted(TABLE) == sorted(path.parent.name for path in PACKAGE.glob("*/__init__.py"))


def test_imports_point_down_the_table():
    for place, folder in enumerate(TABLE):
        for path in (PACKAGE / folder).rglob("*.py"):
            used = re.findall(r"^ *from lmjax(?:\.| import )(\w+)", path.read_text(), re.MULTILINE)
            assert set(used) <= set(TABLE[place:]), path
