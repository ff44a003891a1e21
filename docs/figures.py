"""Draws the figures of the README and the manual: `make figures`."""

import tempfile
from functools import partial
from pathlib import Path

import jax
import networkx as nx
import numpy as np
from matplotlib.axes import Axes

import stackjax as sj
from stackjax.plots.style import axes, legend, line, quantity, save

DOCS = Path(__file__).parent


def club() -> sj.Game:
    words = {"Mr. Hi": -1, "Officer": 1}
    costs = {"Q": 1.0, "epsilon": 0.1, "objective": "individual"}
    return sj.load_game(nx.karate_club_graph(), "club", words=words, target=0.5, horizon=10, **costs).game


def steering() -> None:
    """The README's game under three policies, over 500 draws of the noise."""
    rivals = {"passive": "passive", "proportional": sj.policies.proportional(1.0)}
    game = club().replace(lookahead=5)
    world = sj.World(noise=0.1)
    study = sj.Study(game, 500, world=world, compare=rivals, trajectories=True)
    with tempfile.TemporaryDirectory() as folder:
        results = study.run(folder)
    panels = (partial(sj.plots.policies, results, name) for name in ("mean_opinion", "leader_opinions"))
    save(DOCS / "steering.png", *panels, columns=2)


def karate() -> None:
    game = club()
    runs = {"passive": sj.simulate(game), "equilibrium": sj.solve(game), "anticipating": sj.anticipate(game)}

    def panel(name: str, ax: Axes) -> None:
        title = f"{name.capitalize()} leaders pay {runs[name].leader_cost:.3g}"
        sj.plots.opinions(runs[name], ax).set_title(title)

    save(DOCS / "karate.png", *(partial(panel, name) for name in runs), columns=3)


def polarization() -> None:
    game = club().replace(horizon=20, lookahead=5, target=0.0)
    clubs = {"A balanced club": 0.8, "A lopsided club": np.where(game.x0 < 0, 0.95, 0.6)}
    costs = {"polarization_weight": {"Q": 0.0, "polarization_weight": 1.0}, "Q alone": {"Q": 1.0}}

    def panel(name: str, ax: Axes) -> None:
        own = game.replace(openness=clubs[name])
        passive = sj.measures.polarization(sj.simulate(own).opinions[-1])
        axes(ax, name, quantity("effort"), "final polarization removed (%)")
        for number, (label, weights) in enumerate(costs.items()):
            runs = sj.solve_batch(sj.vary(own.replace(**weights), R=np.geomspace(1e-3, 1e3, 80)))
            removed = 100 * (1 - sj.measures.polarization(runs.opinions[:, -1]) / passive)
            ax.plot(jax.vmap(sj.losses.effort)(runs), removed, label=label, **line(number, marked=False))
        ax.set(xlim=(0, 120), ylim=(0, 100))
        legend(ax)

    save(DOCS / "polarization.png", *(partial(panel, name) for name in clubs), columns=2)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    steering()
    karate()
    polarization()
