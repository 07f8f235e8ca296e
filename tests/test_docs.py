"""The manual's links lead somewhere, and its lists of names are complete."""

import re
from pathlib import Path

import pytest

from occnet.protocol.drops import LIMITS

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def prose_of(page):
    return re.sub(r"^```.*?^```", "", page.read_text(), flags=re.M | re.S)


def anchors_of(page):
    headings = re.findall(r"^#+ (.*)", prose_of(page), re.M)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_leads_to_a_file_and_a_heading(page):
    broken = []
    for link in re.findall(r"\]\((?!https?:)([^)\s]+)\)", prose_of(page)):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        if not target.exists() or (anchor and anchor not in anchors_of(target)):
            broken.append(link)
    assert broken == []


def test_every_reason_for_a_drop_is_explained():
    source = "".join(path.read_text() for path in (ROOT / "occnet").rglob("*.py"))
    reasons = {*re.findall(r'\.drop(?:_at_limit)?\(\s*"(\w+)"', source), *LIMITS}
    manual = (ROOT / "docs/deployment.md").read_text()
    assert len(reasons) > 25
    assert {reason for reason in reasons if f"`{reason}`" not in manual} == set()
