import re
import shlex
import subprocess
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import jaxmlmc as ml
from jaxmlmc import cli

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.MULTILINE | re.DOTALL)


@pytest.mark.first_is_quick
@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "(?:python|sh)")], ids=lambda page: page.name)
def test_the_code_runs(page, tmp_path, monkeypatch, capsys):
    """Shell lines that install, build or submit a job are only parsed."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("COORDINATOR", raising=False)
    monkeypatch.setattr(cli, "_configure", lambda options: None)
    scope = {"__name__": "__main__"}
    for code in blocks(page, "python"):
        exec(compile(code, page.name, "exec"), scope)
    for code in blocks(page, "sh"):
        subprocess.run(["bash", "-n"], input=code, text=True, check=True)
        for line in re.findall(r"^jaxmlmc (.*)", code, re.MULTILINE):
            assert cli.main(shlex.split(line, comments=True)) == 0
    assert "NOT CONVERGED" not in capsys.readouterr().out
    plt.close("all")


def test_links_lead_somewhere():
    for page in PAGES:
        for target, anchor in re.findall(r"\]\(([\w./-]*)(?:#([\w-]+))?\)", page.read_text(encoding="utf-8")):
            path = page.parent / target if target else page
            assert path.exists(), (page.name, target)
            if anchor:
                headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.MULTILINE)
                assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings], (
                    page.name,
                    anchor,
                )


def test_the_reference_lists_every_public_name():
    words = re.findall(r"\w+", (ROOT / "docs/reference.md").read_text(encoding="utf-8"))
    assert set(ml.__all__) <= set(words)
