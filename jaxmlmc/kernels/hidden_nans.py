"""Finds a NaN parameter that a comparison would hide: ``nan * z > 1`` is just False, so no output shows it."""

from collections.abc import Sequence

from jaxmlmc.kernels.traced_program import Body, Number, Operation, facts_inside, is_nan

_ORDERINGS = frozenset({"lt", "le", "gt", "ge"})
"""The comparisons that give False for a NaN, and so hide it."""
_SPREADING = frozenset(
    """abs add broadcast_in_dim convert_element_type cos cumsum div dot_general exp expm1 integer_pow log log1p logistic
    max min mul neg pow reduce_max reduce_min reduce_sum reshape rsqrt sin slice sqrt square squeeze sub tanh
    transpose""".split()  # noqa: SIM905
)
"""Operations whose result is all NaN if one operand is. A ``where`` is not among them, so NaN may stand for "none"."""

Sources = frozenset[int]
"""What makes a value NaN in every sample: the places of some of the ``args``, and -1 for the model's constants."""
_NO_SOURCES = Sources()
_A_CONSTANT = Sources({-1})


def compares_nan(body: Body, numbers: Sequence[Number]) -> bool:
    """Return whether a body orders a value that is always NaN, and never tests it for NaN as ``fmax`` does."""
    if not any(is_nan(number.value) for number in numbers):
        return False
    uses = _NanUses()
    uses.follow(body, numbers, [_NO_SOURCES] * len(body.inputs))
    return bool(uses.ordered - uses.tested)


class _NanUses:
    """Collects the sources of NaN that a program orders, and those that it tests for."""

    def __init__(self) -> None:
        self.ordered: set[int] = set()
        self.tested: set[int] = set()

    def follow(self, body: Body, numbers: Sequence[Number], input_sources: Sequence[Sources]) -> list[Sources]:
        """Return the sources of each output, given those of each input. Branches may not run, and are skipped."""

        def sources_of_number(variable: int) -> Sources:
            place = body.number_at[variable]
            if not is_nan(numbers[place].value):
                return _NO_SOURCES
            return Sources({place}) if numbers[place].kind == "argument" else _A_CONSTANT

        def rule(operation: Operation, sources: list[Sources]) -> list[Sources]:
            name = operation.name
            joined = _NO_SOURCES.union(*sources)
            if name in _ORDERINGS:
                self.ordered |= joined
            elif name == "is_finite" or (name in ("eq", "ne") and sources[0] == sources[1]):
                self.tested |= joined
            results = [joined if name in _SPREADING else _NO_SOURCES] * len(operation.outputs)
            if name != "cond":
                # The last inner body gives the results. In a while loop, the test comes before the step.
                for inner, passed in facts_inside(body, operation, sources, _NO_SOURCES):
                    results = self.follow(inner.body, numbers[inner.numbers], passed)
            return results

        return body.evaluate(input_sources, sources_of_number, rule)
