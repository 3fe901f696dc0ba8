"""An MkDocs hook that gives each heading the anchor that it has on GitHub."""

import unicodedata
from collections import Counter

_seen = Counter()


def slug(heading):
    """Lower case, with hyphens for spaces, and with no punctuation or symbol but `-` and `_`."""
    kinds = ("L", "M", "Nd", "Nl", "Pc")
    kept = (c for c in heading.lower() if c in " -" or unicodedata.category(c).startswith(kinds))
    return "".join(kept).replace(" ", "-")


def _numbered(heading, separator):
    name = slug(heading)
    _seen[name] += 1
    return name if _seen[name] == 1 else f"{name}-{_seen[name] - 1}"


def on_config(config):
    config.mdx_configs["toc"]["slugify"] = _numbered


def on_page_markdown(markdown, **_):
    _seen.clear()
