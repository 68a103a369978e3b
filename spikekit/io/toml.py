"""TOML files that people write by hand, in any editor."""

import re
import tomllib
from pathlib import Path
from typing import Any

from spikekit.core.errors import SpikekitError
from spikekit.io.text import read_text

MAX_BYTES = 2**20


def read_toml(path: Path) -> dict[str, Any]:
    text = read_text(path, max_bytes=MAX_BYTES)
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        at = re.search(r"line (\d+)", str(error))
        line = (text.split("\n")[int(at[1]) - 1] if at else text.rstrip().rpartition("\n")[2]).strip()
        remedy = (
            "write decimals with a point" if re.search(r"=\s*-?\d+,\d", line)
            else "use straight quotes" if re.search("[“”„«»‘’]", line)
            else "replace its no-break space by a plain one" if "\xa0" in line
            else "write paths with / or in single quotes" if "\\" in line
            else "put text in quotes, and write true and false in small letters" if re.search(r"=\s*[^\W\d]", line)
            else "mend that line"
        )  # fmt: skip
        raise SpikekitError(f"{path.name} is not valid TOML at {line[:60]!r} ({error}): {remedy}.") from None
