"""Lightning modules that train by gradient on the log-evidence."""

from .filter_module import FilterModule

__all__ = ["FilterModule"]
