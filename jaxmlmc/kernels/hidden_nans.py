"""Finds a NaN parameter that a comparison would hide: ``nan * z > 1`` is just False, so no output shows it."""

from collections.abc import Sequence

from jaxmlmc.kernels.traced_program import Body, Number, is_nan, passed_in

_ORDERINGS = frozenset({"lt", "le", "gt", "ge"})
_SPREADING = frozenset(
    """abs add broadcast_in_dim convert_element_type cos cumsum div dot_general exp expm1 integer_pow log log1p logistic
    max min mul neg pow reduce_max reduce_min reduce_sum reshape rsqrt sin slice sqrt square squeeze sub tanh
    transpose""".split()  # noqa: SIM905
)
"""Operations whose result is all NaN if one operand is. A ``where`` is not among them, so NaN may stand for "none"."""

Sources = frozenset[int]
"""What makes a value NaN in every sample: the places of some of the ``args``, and -1 for the model's constants."""


def compares_nan(body: Body, numbers: Sequence[Number]) -> bool:
    """Say whether it orders a value that is always NaN, and never asks whether that is NaN, as ``fmax`` does."""
    if not any(is_nan(number.value) for number in numbers):
        return False
    uses = _Uses()
    uses.follow(body, numbers, [])
    return bool(uses.ordered - uses.tested)


class _Uses:
    """Collects the sources of NaN that a program orders, and those that it tests for."""

    def __init__(self) -> None:
        self.ordered, self.tested = set[int](), set[int]()

    def follow(self, body: Body, numbers: Sequence[Number], given: Sequence[Sources]) -> list[Sources]:
        """Return the sources of each output, given those of the first inputs. Branches may not run, and are skipped."""
        nans = dict(zip(body.inputs, given, strict=False))
        for variable, place in body.number_at.items():
            if is_nan(numbers[place].value):
                nans[variable] = frozenset({place if numbers[place].kind == "argument" else -1})
        for operation in body.operations:
            name = operation.primitive.name
            sources = [nans.get(variable, Sources()) for variable in operation.inputs]
            joined = Sources().union(*sources)
            if name in _ORDERINGS:
                self.ordered |= joined
            elif name == "is_finite" or (name in ("eq", "ne") and sources[0] == sources[1]):
                self.tested |= joined
            results = [joined] if name in _SPREADING else []
            for part, own in passed_in(body, operation, sources, Sources()) if name != "cond" else ():
                results = self.follow(part.body, numbers[part.numbers], own)
            nans.update(zip(operation.outputs, results, strict=False))
        return [nans.get(variable, Sources()) for variable in body.outputs]
