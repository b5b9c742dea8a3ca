"""A user's function, traced once into a jaxpr and copies of its constants.

Later changes to its closure have no effect. Programs compare by content, so a function that is
defined again reuses what was compiled for the first.
"""

import contextlib
import hashlib
from collections.abc import Callable, Hashable, Iterator, Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.core import AbstractValue, ShapedArray
from jax.extend import core as jaxprs

from jaxcr.engine.programs import store
from jaxcr.engine.types import Output, Stacked, UsersCode

Shapes = tuple[jax.ShapeDtypeStruct, ...]
_PLATFORMS = ("cpu", "cuda", "rocm")  # that the workers of a cluster may have


class Program(UsersCode):
    """A user's function, once traced, is called as `program(constants, *arguments)`."""

    def __init__(
        self, run: Callable[..., Array], digest: str, constants: Shapes, arguments: Shapes
    ) -> None:
        self._run, self._digest = run, digest
        self._constants, self._arguments = constants, arguments

    def __call__(self, constants: Sequence[Array | np.ndarray], *arguments: Array) -> Array:
        return self._run(tuple(constants), *arguments)

    def __hash__(self) -> int:
        return hash(self._digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self._digest == other._digest

    def __reduce__(self) -> tuple[Callable[..., "Program"], tuple[str, bytes, bytes | None]]:
        """Pickle it as StableHLO, so that neither the function nor a table that it saw travels."""
        if isinstance(self._run, _Restored):
            return _restore, self._run.recipe
        with _default_jax_rules():
            result = jax.eval_shape(self._run, self._constants, *self._arguments)
            value, gradient = _export(self._run, self._constants, self._arguments), None
            with contextlib.suppress(*_NO_DERIVATIVE):
                pull = partial(_pull_back, self._run)
                gradient = _export(pull, self._constants, (result, *self._arguments))
        return _restore, (f"restored {self._digest}", value, gradient)


_NO_DERIVATIVE = (ValueError, TypeError, NotImplementedError)


def trace(
    function: Callable[..., Array], *examples: np.ndarray, differentiable: bool = False
) -> tuple[Program, tuple[np.ndarray, ...]]:
    """Trace a function, and copy its constants. `differentiable` traces custom derivatives too."""
    arguments = tuple(map(_shape_of, examples))
    with _default_jax_rules():
        # A new wrapper, or JAX would hand back an earlier trace of the same function.
        closed = jax.make_jaxpr(lambda *x: function(*x))(*arguments)
        run, digest = partial(_evaluate, closed.jaxpr), hashlib.sha256()
        constants = tuple(_host_copy(x) for x in closed.consts)
        _hash_jaxpr(closed.jaxpr, digest)
        if differentiable and "custom_" in (text := str(closed.jaxpr)):
            with contextlib.suppress(*_NO_DERIVATIVE):
                shapes, result = tuple(map(_shape_of, constants)), _shape_of(closed.out_avals[0])
                rule = jax.make_jaxpr(partial(_pull_back, run))(shapes, result, *arguments)
                _hash_jaxpr(rule, digest)
                # JAX would call a backward rule anew each time, and keeps no copy of its arrays.
                if rule.consts or "custom_vjp" in text:
                    run = partial(_evaluate_with_rule, closed.jaxpr, rule.jaxpr)
                    constants += tuple(_host_copy(x) for x in rule.consts)
    return Program(run, digest.hexdigest(), tuple(map(_shape_of, constants)), arguments), constants


class Elementwise(UsersCode):
    """This applies a user's scalar function, traced once, to arrays that broadcast."""

    def __init__(self, function: Callable[..., Array], n_arguments: int) -> None:
        examples = [np.ones(1)] * n_arguments
        self.program, self.constants = trace(
            lambda *x: jnp.reshape(function(*x), ()), *examples, differentiable=True
        )
        self._key = (self.program, *(x.tobytes() for x in self.constants))

    def __call__(self, *arguments: Array | float) -> Array:
        arrays = jnp.broadcast_arrays(*(jnp.asarray(x, float) for x in arguments))
        each = partial(self.program, self.constants)
        return jax.vmap(each)(*(x.reshape(-1, 1) for x in arrays)).reshape(arrays[0].shape)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Elementwise) and self._key == other._key


@contextlib.contextmanager
def _default_jax_rules() -> Iterator[None]:
    """Apply the standard promotion rules, which optax and the libraries of a user rely on."""
    with (
        jax.enable_x64(True),
        jax.disable_jit(False),
        jax.numpy_dtype_promotion("standard"),
        jax.numpy_rank_promotion("allow"),
    ):
        yield


def _shape_of(value: Stacked | ShapedArray) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(value.shape, value.dtype)


def _is_key(value: Stacked | AbstractValue) -> bool:
    """Say whether it holds random keys, which NumPy cannot."""
    return isinstance(value, Array | ShapedArray) and jax.dtypes.issubdtype(
        value.dtype, jax.dtypes.prng_key
    )


def _host_copy(constant: Stacked) -> np.ndarray:
    return np.array(jax.random.key_data(constant) if _is_key(constant) else constant)


def _results(jaxpr: jaxprs.Jaxpr, constants: Sequence[Array], *arguments: Array) -> list[Array]:
    typed = [
        jax.random.wrap_key_data(x) if _is_key(variable.aval) else x
        for x, variable in zip(constants, jaxpr.constvars, strict=True)
    ]
    with _default_jax_rules():
        return jax.core.eval_jaxpr(jaxpr, typed, *arguments)


def _evaluate(jaxpr: jaxprs.Jaxpr, constants: Sequence[Array], *arguments: Array) -> Array:
    return _results(jaxpr, constants, *arguments)[0]


def _evaluate_with_rule(
    value: jaxprs.Jaxpr, rule: jaxprs.Jaxpr, constants: Sequence[Array], *arguments: Array
) -> Array:
    """Evaluate a jaxpr whose derivative is `rule`. The constants of `value` come first."""
    n = len(value.constvars)
    return _with_derivative(
        lambda constants, *x: _evaluate(value, constants[:n], *x),
        lambda constants, *x: _results(rule, constants[n:], *constants[:n], *x),
    )(constants, *arguments)


def _with_derivative(
    run: Callable[..., Array], pull: Callable[..., Sequence[Array]]
) -> Callable[..., Array]:
    """Give `run(constants, *x)` the derivative `pull(constants, cotangent, *x)`."""
    backward = jax.custom_vjp(run)
    backward.defvjp(
        lambda *x: (run(*x), x), lambda x, cotangent: (None, *pull(x[0], cotangent, *x[1:]))
    )

    # A scalar's gradient also gives its JVP, which quantiles need.
    def push(primals: Sequence[Array], tangents: Sequence[Array]) -> tuple[Array, Array]:
        pairs = zip(pull(primals[0], jnp.ones(()), *primals[1:]), tangents[1:], strict=True)
        return either(*primals), sum((jnp.vdot(x, y) for x, y in pairs), jnp.zeros(()))

    either = jax.custom_jvp(run)
    either.defjvp(push)
    return lambda *x: backward(*x) if jax.eval_shape(run, *x).shape else either(*x)


def _pull_back(
    run: Callable[..., Array], constants: Sequence[Array], cotangent: Array, *arguments: Array
) -> tuple[Array, ...]:
    return jax.vjp(partial(run, constants), *arguments)[1](cotangent)


def _hash_jaxpr(
    part: Hashable | list[Hashable], digest: "hashlib._Hash", is_inner: bool = False
) -> None:
    """Hash a jaxpr's text, and its literals in full, since printing truncates them."""
    if isinstance(part, jaxprs.ClosedJaxpr | jaxprs.Jaxpr):
        digest.update(b"" if is_inner else str(part).encode())
        jaxpr, constants = (
            (part.jaxpr, part.consts) if isinstance(part, jaxprs.ClosedJaxpr) else (part, [])
        )
        atoms = [*(x for equation in jaxpr.eqns for x in equation.invars), *jaxpr.outvars]
        literals = [x.val for x in atoms if isinstance(x, jaxprs.Literal)]
        for value in (*literals, *(constants if is_inner else ())):
            digest.update(_host_copy(value).tobytes())
        for equation in jaxpr.eqns:
            if "callback" in equation.primitive.name:  # opaque Python, so never equal to another
                digest.update(np.random.default_rng().bytes(16))
            _hash_jaxpr(tuple(equation.params.values()), digest, True)
    elif isinstance(part, tuple | list):
        for each in part:
            _hash_jaxpr(each, digest, True)


def _export(function: Callable[..., Output], constants: Shapes, arguments: Shapes) -> bytes:
    """Serialize a function with a leading axis of any length: a restored one cannot be vmapped."""
    (lanes,) = jax.export.symbolic_shape("lanes")
    stacked = [jax.ShapeDtypeStruct((lanes, *x.shape), x.dtype) for x in arguments]
    mapped = jax.jit(jax.vmap(function, (None, *[0] * len(arguments))))

    def export(*others: str) -> bytes:
        platforms = tuple(dict.fromkeys([*others, jax.export.default_export_platform()]))
        exported = jax.export.export(mapped, platforms=platforms)(constants, *stacked)
        return bytes(exported.serialize())

    try:
        return export(*_PLATFORMS)
    except (ValueError, NotImplementedError):  # an operation that only this machine's devices have
        return export("cpu")


def _restore(digest: str, value: bytes, gradient: bytes | None) -> Program:
    return Program(_Restored(digest, value, gradient), digest, (), ())


class _Restored:
    """This runs a program that came through a pickle. It has first derivatives only."""

    def __init__(self, digest: str, value: bytes, gradient: bytes | None) -> None:
        self.recipe = digest, value, gradient

    def __call__(self, constants: Sequence[Array], *arguments: Array) -> Array:
        store.prepare_lapack()
        _, value, gradient = self.recipe

        def run(constants: Sequence[Array], *arguments: Array) -> Array:
            return _call_exported(value, constants, *arguments)[0]

        def pull(
            constants: Sequence[Array], cotangent: Array, *arguments: Array
        ) -> Sequence[Array]:
            if gradient is None:
                raise ValueError("This function has no derivative. Use .bootstrap() for errors.")
            constants, arguments = jax.lax.stop_gradient((constants, arguments))
            return _call_exported(gradient, constants, cotangent, *arguments)

        return _with_derivative(run, pull)(constants, *arguments)


def _call_exported(serialized: bytes, constants: Sequence[Array], *arguments: Array) -> list[Array]:
    stacked = jax.custom_batching.custom_vmap(jax.export.deserialize(bytearray(serialized)).call)

    @stacked.def_vmap
    def merge_axes(
        size: int, is_batched: Sequence[bool], constants: Sequence[Array], *arrays: Array
    ) -> tuple[Array | tuple[Array, ...], bool | tuple[bool, ...]]:
        whole = [
            x if batched else jnp.broadcast_to(x, (size, *x.shape))
            for x, batched in zip(arrays, is_batched[1:], strict=True)
        ]
        lanes = whole[0].shape[1]
        flat = stacked(constants, *(x.reshape(size * lanes, *x.shape[2:]) for x in whole))
        result = jax.tree.map(lambda x: x.reshape(size, lanes, *x.shape[1:]), flat)
        return result, jax.tree.map(lambda _: True, result)

    results = stacked(tuple(constants), *(x[None] for x in arguments))
    return [x[0] for x in jax.tree.leaves(results)]
