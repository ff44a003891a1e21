"""What makes a game valid. One set of rules raises on concrete input and flags traced input."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from types import ModuleType, SimpleNamespace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import ArrayLike, Bool, Real

from stackjax.numerics.factorisations import eigenvalues
from stackjax.numerics.inputs import is_traced

MAX_SIZE = {
    "agents": 20_000_000,
    "edges": 200_000_000,
    "leaders": 5_000,
    "horizon": 10_000,
    "games": 2_000_000_000,
}

# A game's given fields by name. `Game` checks itself with these rules, so they cannot import it.
Fields = Mapping[str, Any]

# Only the symmetric part of a weight matters, but past this asymmetry the matrix is likely a mistake.
_ASYMMETRY = 1e-3

# A name, the values, a test of them (given NumPy or jax.numpy first), and what the test asks for.
Rule = tuple[str, tuple[Any, ...], Callable[..., Any], str]


def _finite(xp: ModuleType, value: Any) -> Any:
    return xp.isfinite(value).all()


def _symmetric(xp: ModuleType, weight: Any) -> Any:
    return xp.abs(weight - weight.T).max() <= _ASYMMETRY * xp.abs(weight).max()


def _spectrum(xp: ModuleType, weight: Any) -> Any:
    if weight.ndim < 2:
        return weight
    symmetric = (weight + weight.T) / 2
    return np.linalg.eigvalsh(symmetric) if xp is np else eigenvalues(symmetric)


def _definite(xp: ModuleType, weight: Any) -> Any:
    spectrum = _spectrum(xp, weight)
    return spectrum.min() > (np.finfo(weight.dtype).eps * spectrum.max() if weight.ndim == 2 else 0)


def _semidefinite(xp: ModuleType, weight: Any) -> Any:
    spectrum = _spectrum(xp, weight)
    return spectrum.min() >= -np.sqrt(np.finfo(weight.dtype).eps) * xp.abs(spectrum).max()


def _jointly_semidefinite(size: int, xp: ModuleType, *blocks: Any) -> Any:
    if all(block.ndim < 2 for block in blocks):
        S11, S12, S22 = blocks
        radius = xp.hypot((S11 - S22) / 2, S12)
        return _semidefinite(xp, xp.ravel(xp.stack([(S11 + S22) / 2 - radius, (S11 + S22) / 2 + radius])))
    S11, S12, S22 = (b if b.ndim == 2 else b * xp.eye(size, dtype=b.dtype) for b in blocks)
    return _semidefinite(xp, xp.block([[S11, S12], [S12.T, S22]]))


def _ordered(xp: ModuleType, low: Any, high: Any) -> Any:
    return ((low <= high) & (low < np.inf) & (high > -np.inf)).all()


def _within_0_and_1(xp: ModuleType, value: Any) -> Any:
    return ((value >= 0) & (value <= 1)).all()


def _not_negative(xp: ModuleType, value: Any) -> Any:
    return xp.isfinite(value) & (value >= 0)


def _only_among_friends(xp: ModuleType, disagreement_weight: Any, weights: Any) -> Any:
    return (disagreement_weight == 0) | (weights >= 0).all()


def _bracket(xp: ModuleType, v0: Any, target: Any) -> Any:
    return (v0 <= target).any() & (v0 >= target).any()


def _reach_own_side(xp: ModuleType, low: Any, high: Any, v0: Any, target: Any) -> Any:
    return (((v0 < target) | (high >= target)) & ((v0 > target) | (low <= target))).all()


def _rules(fields: Fields) -> Iterator[Rule]:
    game = SimpleNamespace(**dict.fromkeys(("aims", "openness", "leader_bounds")) | dict(fields))
    weights = {"Q": game.Q, "R": game.R}
    if not isinstance(game.objective, str):
        weights["objective (M)"] = game.objective
    blocks = game.terminal if isinstance(game.terminal, tuple) else ()
    weights |= (
        {"terminal S11": blocks[0], "terminal S22": blocks[2]} if blocks else {"terminal": game.terminal}
    )
    numbers = {"x0": game.x0, "v0": game.v0, "epsilon": game.epsilon, "target": game.target}
    numbers |= {} if game.aims is None else {"aims": game.aims}
    for name, value in (numbers | weights | ({"terminal S12": blocks[1]} if blocks else {})).items():
        yield name, (value,), _finite, "be finite, with no NaN or infinity"
    yield "epsilon", (game.epsilon,), _definite, "be positive"
    if game.openness is not None:
        yield "openness", (game.openness,), _within_0_and_1, "lie in [0, 1]"
    for name in ("polarization_weight", "disagreement_weight"):
        if name in fields:
            yield name, (fields[name],), _not_negative, "be finite, and 0 or more"
    if "disagreement_weight" in fields and game.network.signed:
        values = (game.disagreement_weight, game.network.weights)
        yield (
            "disagreement_weight",
            values,
            _only_among_friends,
            "be 0 with negative ties, which would reward disagreement",
        )
    for name, weight in weights.items():
        if weight.ndim == 2:
            yield name, (weight,), _symmetric, "be symmetric"
        if name == "R":
            yield name, (weight,), _definite, "be positive (as a matrix, positive definite)"
        else:
            yield name, (weight,), _semidefinite, "be positive semi-definite, with no negative eigenvalue"
    if blocks:
        test = partial(_jointly_semidefinite, len(game.x0))
        yield "terminal", blocks, test, "make a positive semi-definite [[S11, S12], [S12ᵀ, S22]]"
    if game.leader_bounds is not None:
        yield "leader_bounds", game.leader_bounds, _ordered, "be (low, high) with low <= high and no NaN"
    if game.bracket:
        yield "v0 and target", (game.v0, game.target), _bracket, "put a leader on each side to use bracket"
        if game.leader_bounds is not None:
            ends = (*game.leader_bounds, game.v0, game.target)
            yield "leader_bounds, v0 and target", ends, _reach_own_side, "leave room on each leader's side"


def check_values(fields: Fields) -> None:
    """Raise on the first broken rule among those whose values are concrete."""
    for name, values, test, requirement in _rules(fields):
        if not is_traced(values) and not test(np, *map(np.asarray, values)):
            shown = _first_outside(values[0]) if test is _within_0_and_1 else ", ".join(map(_brief, values))
            raise ValueError(f"{name} must {requirement}; got {shown}")


def _first_outside(value: Any) -> str:
    value = np.asarray(value)
    index = int(np.argmin((value >= 0) & (value <= 1)))
    return f"{value.flat[index]:g}" + (f" at index {index}" if value.ndim else "")


def _brief(value: Any) -> str:
    value = np.asarray(value)
    if value.size > 9 and (bad := np.argwhere(~np.isfinite(value))).size:
        return f"{value[tuple(bad[0])]} at index {', '.join(map(str, bad[0]))}"
    return " ".join(np.array2string(value, threshold=9, edgeitems=2, precision=6).split())


def is_valid(fields: Fields) -> Bool[Array, ""]:
    """Whether every rule holds, as an array, for use where nothing can raise."""
    network = fields["network"]
    spare = jnp.broadcast_to(network.listeners == network.n_regular, network.weights.shape)
    sound = spare | (jnp.isfinite(network.weights) & ((network.weights >= 0) | network.signed))
    return jnp.stack([sound.all(), *(test(jnp, *values) for _, values, test, _ in _rules(fields))]).all()


def check_openness(openness: Real[ArrayLike, "..."]) -> None:
    if not is_traced(openness) and not 0 <= (values := np.asarray(openness)).min() <= values.max() <= 1:
        raise ValueError(f"openness must lie in [0, 1]; got values from {values.min()} to {values.max()}")


def require_degree(openness: str, n_steps: int | None = None) -> None:
    if openness != "degree":
        raise ValueError(f"openness must be numbers in [0, 1] or 'degree', got {openness!r}")
    if n_steps is not None:
        raise ValueError('an openness of "degree" needs a fixed network, and this one changes with time')


def check_sizes(**sizes: int) -> None:
    for name, size in sizes.items():
        if size > MAX_SIZE[name]:
            raise ValueError(f"{name}: {size:,} is past the limit of {MAX_SIZE[name]:,}")
