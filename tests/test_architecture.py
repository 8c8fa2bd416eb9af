"""docs/architecture.md's table is the package's folders, and imports point down it."""

import re
from collections import Counter
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
PACKAGE = ROOT / "lmjax"
TOUR = (ROOT / "docs/architecture.md").read_text()
TABLE = re.findall(r"^\| `(\w+)/` \|", TOUR, re.MULTILINE)


def test_the_table_lists_every_folder():
    assert sorted(TABLE) == sorted(path.parent.name for path in PACKAGE.glob("*/__init__.py"))


def test_imports_point_down_the_table():
    for place, folder in enumerate(TABLE):
        for path in (PACKAGE / folder).rglob("*.py"):
            used = re.findall(r"^ *from lmjax(?:\.| import )(\w+)", path.read_text(), re.MULTILINE)
            assert set(used) <= set(TABLE[place:]), path


def test_no_two_classes_have_the_same_name():
    sources = [path.read_text() for path in PACKAGE.rglob("*.py")]
    names = Counter(re.findall(r"^class (\w+)", "".join(sources), re.MULTILINE))
    assert [name for name, count in names.items() if count > 1] == []


def test_every_file_that_the_tour_names_exists():
    files = [path.as_posix() for path in PACKAGE.rglob("*.py")]
    files += [path.as_posix() for path in ROOT.glob("test*/**/*.py")]
    for name in re.findall(r"`([\w/]+\.py)`", TOUR):
        assert any(file.endswith(f"/{name}") for file in files), name
