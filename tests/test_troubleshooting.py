"""docs/troubleshooting.md quotes every message that a result or a warning can carry, and no other.

The messages are found by elimination, so a new one is found however it travels to the user. In the code that makes
results, every text of three or more words is a message, unless its place in the syntax tree shows that it is not.
"""

import ast
import builtins
import functools
import re
from collections import defaultdict
from pathlib import Path

ROOT = Path(__file__).parent.parent
PAGE = ROOT / "docs/troubleshooting.md"
FOLDERS = {"control", "data", "designs", "estimators", "search", "stats"}
"""Where results and their messages are made. Any other module is read too, if it issues a warning."""
GAP = "…"
"""Stands for a part of a message that varies, both here and on the page."""
MAKES_A_MESSAGE = re.compile(r"warn|Stop|Findings")
MAKES_AN_ERROR_OR_A_LOG_LINE = re.compile(r"_?require\w*|afford|whole|add_note|debug|info")
NOT_MESSAGES = {
    "a plan without indices",
    "a quasi-Monte Carlo plan",
    "each index in samples",
    "mimc with replicates",
    "search for a proposal",
}
"""Names that never reach a message or a warning, although nothing in their place shows that."""


def called(node):
    """Return the last name of the function that a node calls, or "" if it is no call."""
    function = node.func if isinstance(node, ast.Call) else None
    return getattr(function, "id", getattr(function, "attr", ""))


def is_text(node):
    return isinstance(node, ast.JoinedStr) or (isinstance(node, ast.Constant) and isinstance(node.value, str))


def is_never_a_message(node):
    """Return whether a node is a docstring, a comparison, an error or a log line.

    An exception that users never see does count, since a search turns its failure into the reason for stopping.
    """
    if isinstance(node, ast.Raise):
        return hasattr(builtins, called(node.exc)) or called(node.exc) in {"SampleError", "Pending"}
    if isinstance(node, ast.Expr):
        return is_text(node.value)
    if isinstance(node, ast.Call):
        return bool(MAKES_AN_ERROR_OR_A_LOG_LINE.fullmatch(called(node)))
    return isinstance(node, (ast.Assert, ast.Compare))


class Source:
    """The messages of one module."""

    def __init__(self, code):
        self.texts = []
        self.assigned = defaultdict(list)
        self.uses = defaultdict(set)
        self._read(ast.parse(code), scope=None, target=None, is_sure=False)

    def _read(self, node, scope, target, is_sure):
        """Collect the texts below a node, each with its function and the variable that it is assigned to, if any.

        ``is_sure`` says that the node is an argument of a call that makes a message, where even one word counts.
        """
        if is_never_a_message(node):
            for name in ast.walk(node):
                if isinstance(name, ast.Name):
                    self.uses[name.id].add((scope, "error"))
            return
        if isinstance(node, ast.FormattedValue) and isinstance(node.value, ast.Name):
            self.uses[node.value.id].add((scope, "text"))
            return
        if isinstance(node, ast.FunctionDef):
            scope = node
        elif isinstance(node, ast.Assign | ast.AugAssign):
            name = node.target if isinstance(node, ast.AugAssign) else node.targets[0]
            target = getattr(name, "id", None)
            self.assigned[scope, target].append(node.value)
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Load):
            self.uses[node.id].add((scope, "other"))
        elif is_text(node):
            self.texts.append((node, scope, target, is_sure))
        elif isinstance(node, ast.Call) and MAKES_A_MESSAGE.fullmatch(called(node)):
            is_sure = True
        for child in ast.iter_child_nodes(node):
            is_key = child is getattr(node, "slice", None)
            if not is_key and not (isinstance(node, ast.JoinedStr) and isinstance(child, ast.Constant)):
                self._read(child, scope, target, is_sure and not is_text(node))

    def _only_text(self, scope, name):
        """Return the text of a variable that only ever has one, or else ``None``."""
        values = self.assigned.get((scope, name)) or self.assigned.get((None, name), [])
        return values[0] if len(values) == 1 and is_text(values[0]) else None

    def _words(self, node, scope):
        """Return a text with the variables that hold fixed words written out, and a gap for each other part."""
        if isinstance(node, ast.Constant):
            return node.value
        if isinstance(node, ast.JoinedStr):
            return "".join(self._words(part, scope) for part in node.values)
        inner = self._only_text(scope, getattr(node.value, "id", ""))
        return self._words(inner, scope) if inner else GAP

    def _is_only_a_part(self, scope, name):
        """Return whether a variable goes only into errors, or into texts in which it is written out."""
        uses = {use for where, use in self.uses[name] if scope in (None, where)}
        return bool(uses) and uses <= ({"error", "text"} if self._only_text(scope, name) else {"error"})

    def messages(self):
        for node, scope, target, is_sure in self.texts:
            words = self._words(node, scope).lstrip(GAP)
            is_long_enough = len(re.findall(r"\S*[A-Za-z]\S*", words)) >= (1 if is_sure else 3)
            if is_long_enough and not self._is_only_a_part(scope, target):
                yield words, node.lineno


@functools.cache
def texts_in_the_package():
    """Return the place of each text that may be a message."""
    found = {}
    for path in sorted((ROOT / "jaxmlmc").rglob("*.py")):
        code = path.read_text(encoding="utf-8")
        if path.relative_to(ROOT / "jaxmlmc").parts[0] in FOLDERS or re.search(r"\bwarn(_explicit)?\(", code):
            found |= {words: f"{path.relative_to(ROOT)}:{line}" for words, line in Source(code).messages()}
    return found


@functools.cache
def messages_by_quote():
    """Return the messages that each quotation on the page fits. One that is a whole message fits only that."""
    messages = texts_in_the_package().keys() - NOT_MESSAGES
    page = " ".join(PAGE.read_text(encoding="utf-8").split())
    return {
        quote: [quote] if quote in messages else [words for words in messages if quote in words]
        for quote in re.findall(r"“(.*?)”", page)
    }


def test_the_page_quotes_every_message():
    """A message needs a quotation that fits no other, so that a new one cannot hide behind common words."""
    quoted = {messages[0] for messages in messages_by_quote().values() if len(messages) == 1}
    missing = [
        f"{place}: {words}" for words, place in texts_in_the_package().items() if words not in quoted | NOT_MESSAGES
    ]
    advice = f"In {PAGE.name}, quote words that only this message has, between “ and ”:"
    assert not missing, "\n".join([advice, *missing])


def test_the_page_quotes_no_message_that_is_gone():
    assert [quote for quote, messages in messages_by_quote().items() if not messages] == []


def test_no_exception_to_the_rule_is_out_of_date():
    assert NOT_MESSAGES - texts_in_the_package().keys() == set()


def test_a_message_is_found_however_it_is_built():
    code = '''
WAY_OUT = "try a finer level"

def check(level, failed):
    """Say what is wrong here."""
    hint = "; only an error says this" if failed else ""
    if level < 0:
        raise ValueError(f"the level is negative{hint}")
    if level > 9:
        raise SearchFailed("the search got lost")
    failed.append(f"level {level} is odd; {WAY_OUT}")
    cause = "it is too slow" if level else "it is too fast"
    return Stop(False, f"{cause}; retry")
'''
    assert {words for words, _ in Source(code).messages()} == {
        "the search got lost",
        "level … is odd; try a finer level",
        "it is too slow",
        "it is too fast",
        "; retry",
    }
