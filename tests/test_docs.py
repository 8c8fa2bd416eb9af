import enum
import inspect
import itertools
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
def test_examples_run_and_draw_their_figures(page, tmp_path, request):
    for name in re.findall(r'read_csv\("(\w+\.csv)"\)', examples(page)):
        (tmp_path / name).symlink_to(request.getfixturevalue("shared_data") / "classic" / name)
    subprocess.run([sys.executable, "-c", examples(page)], check=True, cwd=tmp_path)
    assert all(f"](figures/{path.name})" in page.read_text() for path in tmp_path.glob("*.png"))


def public(module):
    for name in module.__all__:
        value = getattr(module, name)
        if inspect.ismodule(value):
            yield from public(value)
            continue
        yield value
        members = vars(value).items() if inspect.isclass(value) else ()
        methods = (own for key, own in members if key[0] != "_" and inspect.isfunction(own))
        yield from (own for own in methods if own.__name__ != "decide")  # the loop alone calls it


def test_every_public_argument_is_explained():
    modules = [lmjax, *(getattr(lmjax, name) for name in lmjax._SUBMODULES)]
    for value in itertools.chain.from_iterable(map(public, modules)):
        if inspect.isclass(value) and issubclass(value, enum.Enum | Warning):
            continue
        text = inspect.getdoc(value) or ""
        # A ready-made curve explains its parameters by its formula.
        form = r"\b{}\b" if isinstance(value, lmjax.models.Curve) else r"^ +\**{}:"
        # `Curve` overrides `__signature__` for its instances.
        called = value.__init__ if value is lmjax.models.Curve else value
        for name in inspect.signature(called).parameters:
            is_private = name == "self" or name[0] == "_"
            assert is_private or re.search(form.format(name), text, re.MULTILINE), (value, name)


def test_links_lead_somewhere_and_every_status_is_explained():
    for page in PAGES:
        for target in re.findall(r"\]\((?!https:)([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), (page.name, target)
    table = (ROOT / "docs" / "statuses.md").read_text()
    assert all(f"| {status.value} | `{status.name}` |" in table for status in lmjax.Status)
