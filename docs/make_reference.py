"""Prints reference.md from the docstrings of the public names."""

import dataclasses
import inspect
import re
import textwrap

import jaxmlmc as ml
from jaxmlmc.estimators.diagnose import DiagnosedLevels, Diagnosis
from jaxmlmc.result import Levels, Rates, SobolResult

SECTION = re.compile(r"^(Args|Attributes|Returns|Raises|Example|Reference):\n((?:(?: {4}.*)?(?:\n|$))+)", re.MULTILINE)


def section(match: re.Match[str]) -> str:
    title, body = match[1], textwrap.dedent(match[2]).strip()
    if title == "Example":
        return f"```pycon\n{body}\n```\n\n"
    if title in ("Args", "Attributes", "Raises"):
        body = "\n\n" + re.sub(r"^(\S+):", r"- `\1`:", body, flags=re.MULTILINE).replace("\n    ", "\n  ")
    return f"*{title}:*{'' if body[0].isspace() else ' '}{body}\n\n"


def text(thing: object) -> str:
    return (
        re.sub(r":\w+:`", "`", SECTION.sub(section, inspect.getdoc(thing) or ""))
        .replace("```", "\0")
        .replace("``", "`")
        .replace("\0", "```")
        .strip()
    )


def signature(name: str, thing: object) -> str:
    if not callable(thing) or (
        inspect.isclass(thing) and (not dataclasses.is_dataclass(thing) or hasattr(thing, "to_dict"))
    ):
        return ""
    kept = [p.replace(annotation=p.empty) for p in inspect.signature(thing).parameters.values() if p.name != "self"]
    return f"`{name}{inspect.Signature(kept)}`\n\n"


def entry(name: str, thing: object, depth: int = 3) -> list[str]:
    parts = [f"{'#' * depth} {name}\n\n{signature(name, thing)}{text(thing)}"]
    for member, value in vars(thing).items() if inspect.isclass(thing) else ():
        if (
            not member.startswith("_")
            and (inspect.isfunction(value) or isinstance(value, property | classmethod))
            and value.__doc__
        ):
            parts += entry(f"{name}.{member}", getattr(thing, member), depth + 1)
    return parts


def reference() -> str:
    parts = ["# Reference\n\nWritten from the docstrings by `make reference`."]
    for package in (ml, ml.random, ml.models, ml.surrogates, ml.plot):
        parts.append(f"## {package.__name__.replace('jaxmlmc', 'ml')}\n\n{text(package)}")
        for name in package.__all__:
            if not inspect.ismodule(thing := getattr(package, name)):
                parts += entry(name, thing)
    parts.append("## Parts of results")
    for thing in (Levels, Rates, SobolResult, Diagnosis, DiagnosedLevels):
        parts += entry(thing.__name__, thing)
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    print(reference(), end="")
