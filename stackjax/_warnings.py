class ConvergenceWarning(RuntimeWarning):
    """A result did not converge; its `status` says why."""
