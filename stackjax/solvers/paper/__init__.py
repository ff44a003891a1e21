"""The paper's own methods, which `solve` offers as options."""
