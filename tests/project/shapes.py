"""Run by `test_shapes`: trace the solvers while every annotation is checked. Nothing is compiled."""

import dataclasses
import functools
import inspect
import sys
import typing

import jaxtyping
from beartype.door import is_bearable

CHECKED = [f"stackjax.{layer}" for layer in ("numerics", "model", "solvers", "simulation")]
checked_functions = set()
faults = set()


def check(function):
    """Note each argument, field of an argument, or result that has not the shape which is stated."""
    if function.__name__ == "__init__":  # JAX also builds a pytree from placeholders and from batches
        return function
    signature = inspect.signature(function)

    @functools.wraps(function)
    def checked(*arguments, **keywords):
        checked_functions.add(name := f"{function.__module__}.{function.__qualname__}")
        for key, value in signature.bind(*arguments, **keywords).arguments.items():
            parameter = signature.parameters[key]
            if parameter.annotation is type(value):
                check_fields(value)
            elif parameter.kind not in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD):
                check_value(f"{name}({key})", value, parameter.annotation)
        result = function(*arguments, **keywords)
        check_value(f"{name}()", result, signature.return_annotation)
        return result

    return checked


def check_fields(value):
    """Of the solvers' own classes. A `Game` or a result may be a batch anywhere."""
    kind = type(value)
    is_record = dataclasses.is_dataclass(kind) or hasattr(kind, "_fields")
    if is_record and kind.__module__.startswith(
        ("stackjax.numerics", "stackjax.solvers", "stackjax.model.problem")
    ):
        with jaxtyping.jaxtyped("context"):
            for name, annotation in typing.get_type_hints(kind, include_extras=True).items():
                check_value(f"{kind.__name__}.{name}", getattr(value, name), annotation)


def check_value(place, value, annotation):
    if "jaxtyping" in repr(annotation) and not is_bearable(value, annotation):
        import jax

        found = jax.tree.map(lambda leaf: f"{type(leaf).__name__}{getattr(leaf, 'shape', '')}", value)
        faults.add(f"{place} is {found}, and not {annotation}")


def trace_everything():
    import jax
    import jax.numpy as jnp

    import stackjax as sj
    from stackjax.runtime.strategy import JAX_CUDA
    from tests.games import COUNT, ROUTES, bounded_game, full_game, plain_game, rich_game, sparse_game

    def gradient(function):
        return jax.grad(lambda game: function(game).leader_cost.sum(), allow_int=True)

    def sweep(game, **options):
        return sj.solve_batch(sj.vary(game, epsilon=jnp.ones(COUNT)), **options)

    world = sj.World(0.1, 2, 0.5, 0.1)
    rivals = plain_game(aims=[-0.5, 0.5])
    for function, game in [
        (gradient(sweep), rivals),
        (gradient(functools.partial(sweep, strategy="jax")), sparse_game()),
        (gradient(functools.partial(sweep, strategy="jax")), bounded_game(aims=[-0.5, 0.5])),
        (gradient(functools.partial(sweep, strategy=JAX_CUDA)), full_game()),
        (functools.partial(sweep, strategy=JAX_CUDA, **ROUTES["matrix_free"]), rich_game()),
        (sj.algorithm1, rivals),
        (lambda game: sj.verify(game, sj.simulate(game)), rivals),
        (sj.equilibria, plain_game()),
        (sj.anticipate, plain_game()),
        (
            lambda game: sj.simulate(game, sj.policies.equilibrium(), None, world, jax.random.key(0)),
            plain_game(),
        ),
        (jax.grad(lambda game: sj.steady_state(game, 0.5).opinions.sum(), allow_int=True), plain_game()),
        (lambda game: sj.RandomGames("blocks")(jax.random.key(0)), None),
    ]:
        jax.jit(function).lower(game)  # lowering is what traces the inside of the primitive


def trace_a_wrong_shape():
    import jax.numpy as jnp

    from stackjax.numerics.linear import solve_dense

    solve_dense(jnp.eye(3), jnp.ones(1))


if __name__ == "__main__":
    with jaxtyping.install_import_hook(CHECKED, "__main__.check"):
        {"everything": trace_everything, "wrong": trace_a_wrong_shape}[sys.argv[1]]()
    print(len(checked_functions), *sorted(faults), sep="\n")
