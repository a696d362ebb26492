"""Says which programs may be rewritten. Whatever is not known to be safe runs as it was traced."""

import weakref

from jaxmlmc.kernels.fragile_rounding import rounds_a_quotient
from jaxmlmc.kernels.traced_program import Body

ENTRYWISE = frozenset(
    """abs acos acosh add add_any and argmax argmin asin asinh atan atan2 atanh broadcast_in_dim cbrt ceil clamp complex
    conj convert_element_type copy cos cosh digamma div dot_general eq erf erf_inv erfc exp exp2 expm1 floor ge gt imag
    integer_pow is_finite le lgamma log log1p log2 logistic lt max min mul ne neg nextafter not one_minus_square or pow
    random_bits random_fold_in random_unwrap random_wrap real reduce_and reduce_max reduce_min reduce_or reduce_prod
    reduce_sum rem round rsqrt select_n shift_left shift_right_arithmetic shift_right_logical sign sin sinh sqrt square
    squeeze stack stop_gradient sub tan tanh transpose unstack xor""".split()  # noqa: SIM905
)
"""Primitives that treat each position along an axis apart, provided that their result keeps that axis."""
_UNTOUCHED = frozenset(
    """acospi approx_top_k asinpi atan2pi atanpi bessel_i0e bessel_i1e bitcast_convert_type cholesky cholesky_update clz
    conv_general_dilated cospi cumlogsumexp custom_linear_solve custom_vmap_call debug_callback debug_print device_put
    dynamic_update_slice eig eigh empty eq_to exp2m1 fft fma fmuladd gather geqp3 geqrf hessenberg householder_product
    igamma igamma_grad_a igammac io_callback le_to log2p1 lt_to lu lu_pivots_to_permutation mulhi name
    optimization_barrier ormqr pad platform_index polygamma polynomial population_count pure_callback qr random_clone
    random_gamma random_gamma_grad random_poisson random_seed reduce reduce_precision reduce_window reduce_window_max
    reduce_window_min reduce_window_sum reduce_xor regularized_incomplete_beta rev scatter scatter-add scatter-max
    scatter-min scatter-mul scatter-sub schur select_and_gather_add select_and_scatter_add sinpi sort split stage svd
    symmetric_product tanpi threefry2x32 tile top_k triangular_solve tridiagonal tridiagonal_solve zeta
    call_hi_primitive
    maybe_set nonbatchable nondifferentiable_backward select_if_vmap unvmap_all unvmap_any unvmap_max
    """.split()  # noqa: SIM905
)
"""Primitives that keep their shapes, and work alike on constants and on operands. The last line is equinox's.
Newer JAX wraps ``searchsorted`` and the like in ``call_hi_primitive``, whose parameter it compares by content."""
_REBUILT = {
    "broadcast_in_dim": "broadcast_dimensions shape sharding",
    "closed_call": "call_jaxpr",
    "concatenate": "dimension",
    "cond": "branches branches_platforms",
    "custom_jvp_call": "call_jaxpr jvp_jaxpr_fun num_consts symbolic_zeros",
    "custom_vjp_call": "bwd call_jaxpr fwd_jaxpr_thunk num_consts out_trees symbolic_zeros",
    "div": "",
    "dynamic_slice": "slice_sizes",
    "iota": "dimension dtype shape sharding",
    "jit": "compiler_options_kvs ctx_mesh donated_invars in_layouts in_shardings inline jaxpr keep_unused name "
    "out_layouts out_shardings",
    "random_split": "out_sharding shape",
    "remat2": "differentiated jaxpr policy prevent_cse",
    "reshape": "dimensions new_sizes sharding",
    "scan": "ft_in ft_out jaxpr length linear num_carry num_consts reverse unroll",
    "slice": "limit_indices start_indices strides",
    "while": "body_jaxpr body_nconsts cond_jaxpr cond_nconsts",
    **dict.fromkeys(["cumsum", "cumprod", "cummax", "cummin"], "axis reverse"),
}
"""Primitives that a rewrite may build anew, each with the parameters that it knows of in JAX 0.10 to 0.12."""
_PARAMETERS = {name: frozenset(params.split()) for name, params in _REBUILT.items()}

_obstacles: weakref.WeakKeyDictionary[Body, str | None] = weakref.WeakKeyDictionary()


def is_listed(name: str) -> bool:
    """Return whether the primitive of this name is one that a rewritten program may hold."""
    return name in ENTRYWISE or name in _UNTOUCHED or name in _PARAMETERS or name.startswith("jaxmlmc_")


def obstacle(body: Body) -> str | None:
    """Return why a program must not be rewritten, or ``None`` if it may be."""
    if body not in _obstacles:
        reason = _first_unlisted(body)
        if reason is None and rounds_a_quotient(body):
            reason = "it rounds a quotient to a whole number, where the last bit matters"
        _obstacles[body] = reason
    return _obstacles[body]


def _first_unlisted(body: Body) -> str | None:
    """Return a clause that names the first primitive or parameter that is on no list, or ``None`` if all are."""
    for operation in body.operations:
        name = operation.name
        if operation.is_opaque or not is_listed(name):
            return f"the primitive {name} is not known to be safe to rewrite"
        if name in _PARAMETERS:
            unknown = operation.params.keys() - _PARAMETERS[name]
            if unknown:
                return f"the parameter {min(unknown)} of {name} is not known to be safe to rewrite"
        for inner in operation.inner:
            if reason := _first_unlisted(inner.body):
                return reason
    return None
