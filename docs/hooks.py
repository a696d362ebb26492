"""Makes the site from pages that also read well as plain Markdown. Nothing in it is fetched from elsewhere."""

import html
import re
from pathlib import Path
from typing import Any

import griffe
from latex2mathml.converter import convert
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parent.parent


def on_files(files: Files, config: Any) -> Files:
    """The README is the first page, and each example is a page."""
    readme = (
        (ROOT / "README.md")
        .read_text(encoding="utf-8")
        .replace("](docs/", "](")
        .replace("](examples/", "](../examples/")
    )
    files.append(File.generated(config, "index.md", content=readme))
    for path in sorted((ROOT / "examples").glob("*.py")):
        page = f"# examples/{path.name}\n\n```python\n{path.read_text(encoding='utf-8')}```\n"
        files.append(File.generated(config, f"examples/{path.stem}.md", content=page))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    return re.sub(r"\]\(\.\./(examples/\w+)\.py\)", r"](\1.md)", markdown)


def on_post_page(output: str, **_: Any) -> str:
    """Formulas become MathML, which a browser draws without a script."""

    def formula(match: re.Match[str]) -> str:
        return convert(html.unescape(match[2]), display="block" if match[1] == "div" else "inline")

    return re.sub(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', formula, output, flags=re.DOTALL)


class Docstrings(griffe.Extension):
    """Turns their roles and examples into what mkdocstrings reads."""

    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        if obj.is_module and obj.name not in ("random", "models", "surrogates", "plot"):
            obj.docstring = None  # the reference shows only some of its members
        if obj.docstring:
            text = re.sub(r":math:`([^`]*)`", r"$\1$", obj.docstring.value)
            obj.docstring.value = re.sub(r":\w+:`", "`", text).replace("\nExample:\n", "\nExamples:\n")
