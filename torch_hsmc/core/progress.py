"""An optional progress bar."""

import contextlib
from collections.abc import Callable, Iterator

from tqdm.auto import tqdm


@contextlib.contextmanager
def progress_bar(shown: bool, total: int | None, unit: str) -> Iterator[Callable[[int], object]]:
    """Gives a function that advances the bar by a number of units."""
    if not shown:
        yield lambda _: None
        return
    with tqdm(total=total, unit=unit) as bar:
        yield bar.update
