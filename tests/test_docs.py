import re
import shlex
from pathlib import Path

import pytest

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
    flats.assign(price=price)[["id", "area", "floor", "town", "price"]].to_csv(
        "flats.csv", index=False
    )
    for line in lines:  # tests/serving starts the server, and tests/parallel submits the jobs
        if line.startswith("raykern ") and not line.startswith("raykern serve"):
            code, _, err = command(*shlex.split(line, comments=True)[1:])
            assert code == 0, (line, err)
    for target in re.findall(r"\]\((?!https?:|#)([^)#]+)", text):
        assert (page.parent / target).exists(), target
