import re
import shlex
from pathlib import Path

import pytest

import raykern
from tests.released import public_signatures
from tests.support import shops

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run_and_links_lead_somewhere(page, command):
    text = page.read_text()
    exec("\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL)), {})
    lines = "".join(re.findall(r"```sh\n(.*?)```", text, re.DOTALL)).splitlines()
    frame, price = shops(80)
    flats = frame.assign(id=range(80), floor=frame.staff, town=frame.town.replace("=Lyon", "Bern"))
    if page.name != "README.md":  # which a new user follows without any file
        flats = flats.assign(price=price)[["id", "area", "floor", "town", "price"]]
        flats.to_csv("flats.csv", index=False)
    for line in lines:  # tests/serving starts the server, and tests/parallel submits the jobs
        if line.startswith("raykern ") and not line.startswith("raykern serve"):
            code, _, err = command(*shlex.split(line, comments=True)[1:])
            assert code == 0, (line, err)
    for target in re.findall(r"\]\((?!https?:|#)([^)#]+)", text):
        assert (page.parent / target).exists(), target
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#([^)]+)", text):
        titles = re.findall("^#+ (.*)", (page.parent / (target or page.name)).read_text(), re.M)
        assert anchor in [re.sub(r"[^\w -]", "", t).lower().replace(" ", "-") for t in titles]
    if page.name.startswith("tutorial"):
        assert all(Path(name).exists() for name in re.findall(r"\]\((.*\.png)\)", text))


def test_the_api_page_lists_every_public_name_and_every_estimators_method():
    index = (ROOT / "docs/api.md").read_text()
    text = "".join(page.read_text() for page in ROOT.glob("docs/api*.md"))
    for module in raykern, raykern.kernels, raykern.search:
        prefix = module.__name__.removeprefix("raykern")[1:]
        for name in module.__all__:
            assert f"`{prefix}{'.' * bool(prefix)}{name}`" in index, name
    for name in public_signatures():
        if re.fullmatch(r"raykern\.[A-Z]\w+\.\w+", name) and not name.endswith("_params"):
            assert re.search(rf"[`.]{name.rpartition('.')[2]}\b", text), name
