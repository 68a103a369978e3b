"""What a misspelt key may have meant."""

import difflib
from collections.abc import Collection


def nearest(word: str, known: Collection[str]) -> str | None:
    """A key that the word abbreviates comes before one that merely looks like it."""
    longer = [key for key in known if key.startswith(word)]
    return next(iter(difflib.get_close_matches(word, longer, 1, 0) or difflib.get_close_matches(word, known, 1)), None)
