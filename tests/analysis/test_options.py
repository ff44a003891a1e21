"""No public function takes a misspelt argument for an option."""

import inspect

import pytest

import stackjax as sj
from tests.games import known_game

CALLS = {
    "fit": lambda **options: sj.fit(known_game(), None, "openness", **options),
    "tune": lambda **options: sj.tune(known_game(), "effort", **options),
    "recruit": lambda **options: sj.recruit(known_game(), 1, **options),
    "intervene": lambda **options: sj.intervene(known_game(), "effort", **options),
    "sensitivity": lambda **options: sj.sensitivity(known_game(), **options),
    "equilibrium": lambda **options: sj.policies.equilibrium(**options),
}


def test_these_are_all_that_take_options():
    public = [getattr(module, name) for module in (sj, sj.policies) for name in module.__all__]
    functions = filter(inspect.isfunction, public)
    assert {each.__name__ for each in functions if "options" in inspect.signature(each).parameters} == set(
        CALLS
    )


@pytest.mark.parametrize("name", CALLS)
def test_an_unknown_name_is_refused_with_the_nearest(name):
    with pytest.raises(ValueError, match=f"{name} has no option maxiter; did you mean max_iter"):
        CALLS[name](maxiter=3)


def test_its_own_arguments_are_suggested_too():
    with pytest.raises(ValueError, match="did you mean first_wave"):
        CALLS["fit"](firstwave="noisy")
