import re
import subprocess
import sys
from pathlib import Path

import pytest

import lmjax

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    return "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), flags=re.DOTALL))


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.stem, marks=() if page == PAGES[0] else pytest.mark.slow)
        for page in PAGES
        if examples(page)
    ],
)
def test_examples_run(page):
    subprocess.run([sys.executable, "-c", examples(page)], check=True, cwd=ROOT)


def test_links_lead_somewhere_and_every_status_is_explained():
    for page in PAGES:
        for target in re.findall(r"\]\(([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), (page.name, target)
    table = (ROOT / "docs" / "statuses.md").read_text()
    assert all(f"| {status.value} | `{status.name}` |" in table for status in lmjax.Status)
