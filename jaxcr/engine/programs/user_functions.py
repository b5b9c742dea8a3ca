"""A user's function, traced once into a jaxpr and copies of its constants.

Later changes to its closure have no effect. Programs compare by content, so a function that is
defined again reuses what was compiled for the first.
"""

import contextlib
import hashlib
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core as jaxprs

from jaxcr.engine.programs import store
from jaxcr.engine.types import Tree

Shapes = tuple[jax.ShapeDtypeStruct, ...]
_PLATFORMS = ("cpu", "cuda", "rocm")  # that the workers of a cluster may have


class Program:
    """`program(constants, *arguments)`, which gives one array."""

    users_code = True  # so it never goes to the store on disk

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
        """As StableHLO, so that neither the function nor the tables that it could see travel."""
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
    """The program, and copies of its constants. `differentiable` also traces custom derivatives."""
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


class Elementwise:
    """A user's scalar function, traced once, and applied to arrays that broadcast."""

    users_code = True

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
    """Standard promotion rules, which optax and other libraries that a user calls rely on."""
    with (
        jax.enable_x64(True),
        jax.disable_jit(False),
        jax.numpy_dtype_promotion("standard"),
        jax.numpy_rank_promotion("allow"),
    ):
        yield


def _shape_of(value: Tree) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(value.shape, value.dtype)


def _is_key(value: Tree) -> bool:
    return jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)


def _host_copy(constant: Tree) -> np.ndarray:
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
    """The constants are those of the value, and then those of its derivative alone."""
    n = len(value.constvars)
    return _with_derivative(
        lambda constants, *x: _evaluate(value, constants[:n], *x),
        lambda constants, *x: _results(rule, constants[n:], *constants[:n], *x),
    )(constants, *arguments)


def _with_derivative(run: Callable[..., Array], pull: Callable[..., Tree]) -> Callable[..., Array]:
    """`run(constants, *x)`, whose derivative is `pull(constants, cotangent, *x)`."""
    backward = jax.custom_vjp(run)
    backward.defvjp(
        lambda *x: (run(*x), x), lambda x, cotangent: (None, *pull(x[0], cotangent, *x[1:]))
    )

    # A scalar's gradient also gives its JVP, which quantiles need.
    def push(primals: Tree, tangents: Tree) -> tuple[Array, Array]:
        pairs = zip(pull(primals[0], jnp.ones(()), *primals[1:]), tangents[1:], strict=True)
        return either(*primals), sum((jnp.vdot(x, y) for x, y in pairs), jnp.zeros(()))

    either = jax.custom_jvp(run)
    either.defjvp(push)
    return lambda *x: backward(*x) if jax.eval_shape(run, *x).shape else either(*x)


def _pull_back(
    run: Callable[..., Array], constants: Sequence[Array], cotangent: Array, *arguments: Array
) -> tuple[Array, ...]:
    return jax.vjp(partial(run, constants), *arguments)[1](cotangent)


def _hash_jaxpr(part: object, digest: "hashlib._Hash", is_inner: bool = False) -> None:
    """Hash a jaxpr's text, and its literals in full, since printing truncates them."""
    if isinstance(part, jaxprs.ClosedJaxpr | jaxprs.Jaxpr):
        digest.update(b"" if is_inner else str(part).encode())
        jaxpr = getattr(part, "jaxpr", part)
        atoms = [*(x for equation in jaxpr.eqns for x in equation.invars), *jaxpr.outvars]
        literals = [x.val for x in atoms if isinstance(x, jaxprs.Literal)]
        for value in (*literals, *(getattr(part, "consts", ()) if is_inner else ())):
            digest.update(
                _host_copy(value if hasattr(value, "dtype") else np.array(value)).tobytes()
            )
        for equation in jaxpr.eqns:
            if "callback" in equation.primitive.name:  # opaque Python, so never equal to another
                digest.update(np.random.default_rng().bytes(16))
            _hash_jaxpr(tuple(equation.params.values()), digest, True)
    elif isinstance(part, tuple | list):
        for each in part:
            _hash_jaxpr(each, digest, True)


def _export(function: Callable[..., Tree], constants: Shapes, arguments: Shapes) -> bytes:
    """With a leading axis of any length, since a restored program has no rule for `vmap`."""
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
    """A program that came through a pickle. It has first derivatives only."""

    def __init__(self, digest: str, value: bytes, gradient: bytes | None) -> None:
        self.recipe = digest, value, gradient

    def __call__(self, constants: Sequence[Array], *arguments: Array) -> Array:
        store.prepare_lapack()
        _, value, gradient = self.recipe
        run = partial(_call_exported, value)

        def pull(constants: Sequence[Array], cotangent: Array, *arguments: Array) -> Tree:
            if gradient is None:
                raise ValueError("This function has no derivative. Use .bootstrap() for errors.")
            constants, arguments = jax.lax.stop_gradient((constants, arguments))
            return _call_exported(gradient, constants, cotangent, *arguments)

        return _with_derivative(run, pull)(constants, *arguments)


def _call_exported(serialized: bytes, constants: Sequence[Array], *arguments: Array) -> Tree:
    stacked = jax.custom_batching.custom_vmap(jax.export.deserialize(bytearray(serialized)).call)

    @stacked.def_vmap
    def merge_axes(size: int, is_batched: Tree, constants: Tree, *arrays: Array) -> Tree:
        whole = [
            x if batched else jnp.broadcast_to(x, (size, *x.shape))
            for x, batched in zip(arrays, is_batched[1:], strict=True)
        ]
        lanes = whole[0].shape[1]
        flat = stacked(constants, *(x.reshape(size * lanes, *x.shape[2:]) for x in whole))
        result = jax.tree.map(lambda x: x.reshape(size, lanes, *x.shape[1:]), flat)
        return result, jax.tree.map(lambda _: True, result)

    return jax.tree.map(lambda x: x[0], stacked(tuple(constants), *(x[None] for x in arguments)))
