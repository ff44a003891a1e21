"""Panels of the plain model, simulated with dense matrices."""

import numpy as np

import stackjax as sj


def ties(size, rng):
    W = np.zeros((size, size))
    for i in range(size):
        W[i, rng.choice(np.delete(np.arange(size), i), 3, replace=False)] = 1 / 3
    return W


def played(W, first, openness, steps=3):
    waves = [first]
    for _ in range(steps):
        waves.append(openness * (W @ waves[-1]) + (1 - openness) * first)
    return np.array(waves)


def answered(waves, rng, first_wave, gaps=0.0):
    noise = rng.normal(0, 0.15, waves.shape)
    noise[0] *= first_wave == "noisy"
    return np.where(rng.random(waves.shape) < gaps, np.nan, waves + noise)


def game_of(W):
    return sj.Game(sj.Network.from_matrix(W), np.zeros(len(W)))


def covers(fitted, name, value):
    return fitted.intervals[name][0] <= value <= fitted.intervals[name][1]
