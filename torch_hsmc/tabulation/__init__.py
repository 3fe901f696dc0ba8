"""Results as pandas tables, with the user's dates and names."""

from .table import to_pandas

__all__ = ["to_pandas"]
