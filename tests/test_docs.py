import re
import runpy

import pytest
from commands import ROOT


def test_the_case_reference_is_that_of_the_schema():
    assert (ROOT / "docs" / "case.md").read_text() == runpy.run_path(str(ROOT / "docs" / "case_reference.py"))["page"]()


@pytest.mark.parametrize(
    "page", [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))], ids=lambda path: path.name
)
def test_every_link_leads_to_a_file(page):
    assert [
        link for link in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text()) if not (page.parent / link).exists()
    ] == []
