"""Finds a NaN parameter that a comparison would hide: ``nan * z > 1`` is just False, so no output shows it."""

from collections.abc import Sequence

import numpy as np

from jaxmlmc.kernels.program import Body, Number, is_nan

_ORDERINGS = frozenset({"lt", "le", "gt", "ge"})
_SPREADING = frozenset(
    """abs add broadcast_in_dim convert_element_type cos cumsum div dot_general exp expm1 integer_pow log log1p logistic
    max min mul neg pow reduce_max reduce_min reduce_sum reshape rsqrt sin slice sqrt square squeeze sub tanh
    transpose""".split()  # noqa: SIM905
)
"""Operations whose result is all NaN if one operand is. A ``where`` is not among them, so NaN may stand for "none"."""


def compares_nan(body: Body, numbers: Sequence[Number]) -> bool:
    """Whether it orders a value that is NaN in every sample."""
    return any(is_nan(number.value) for number in numbers) and _follow(body, numbers, []) is None


def _follow(body: Body, numbers: Sequence[Number], given: list[bool]) -> list[bool] | None:
    """Which outputs are NaN, if the ``given`` inputs are; ``None`` at a comparison."""
    nans = {variable for variable, flag in zip(body.inputs, given, strict=False) if flag}
    nans |= {variable for variable, place in body.number_at.items() if is_nan(numbers[place].value)}
    for operation in body.operations:
        name = operation.primitive.name
        flags = [variable in nans for variable in operation.inputs]
        results = np.repeat(name in _SPREADING and any(flags), len(operation.outputs)).tolist()
        if name in _ORDERINGS and any(flags):
            return None
        if name in {"jit", "scan"} and len(operation.parts) == 1:
            part = operation.parts[0]
            constants = operation.params.get("num_consts", 0) if name == "scan" else None
            if (results := _follow(part.body, numbers[part.numbers], flags[:constants])) is None:
                return None
        nans.update(variable for variable, flag in zip(operation.outputs, results, strict=True) if flag)
    return [variable in nans for variable in body.outputs]
