class ConvergenceWarning(RuntimeWarning):
    """A result did not converge; its `status` says why.

    Examples:
        >>> import warnings
        >>> with warnings.catch_warnings(record=True, action="always") as said:
        ...     solution = sj.solve(game, max_iter=1)
        >>> said[0].category.__name__, bool(solution.converged)
        ('ConvergenceWarning', False)
    """
