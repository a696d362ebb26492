"""What a release carries besides its code."""

import re
from pathlib import Path

import jaxmlmc as ml

ROOT = Path(__file__).parent.parent


def test_the_citation_names_this_version():
    assert re.findall(r"^version: (.*)", (ROOT / "CITATION.cff").read_text(encoding="utf-8"), re.M) == [ml.__version__]
