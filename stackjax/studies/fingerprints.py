"""Short digests of data and of users' functions, by which a study tells whether it is the same one."""

import hashlib
import re
from collections.abc import Callable
from typing import Any

import jax
import numpy as np


def digest(*parts: Any) -> str:
    hasher = hashlib.sha256()
    for part in parts:
        array = np.asarray(part)
        hasher.update(
            part.encode()
            if isinstance(part, str)
            else f"{array.dtype}{array.shape}".encode() + array.tobytes()
        )
    return hasher.hexdigest()[:32]


def function_digest(function: Callable[..., Any], *arguments: Any) -> str:
    """A digest of what the function computes, constants included, whatever it is called."""
    program = jax.jit(lambda *values: function(*values)).lower(*arguments).as_text()
    return digest(re.sub(r"@[\w.<>\"]+", "@", program))
