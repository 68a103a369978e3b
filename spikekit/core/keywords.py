"""Other libraries' names for the sampling rate."""

import re
from collections.abc import Callable
from functools import wraps
from typing import ParamSpec, TypeVar

from spikekit.core.errors import SpikekitError

P = ParamSpec("P")
T = TypeVar("T")

_RATES = re.compile(r"(fs|sr|s?rate|s?freq|sampl(e|ing)_?(rate|freq|frequency))(_hz)?", re.IGNORECASE)


def takes_rate_hz(function: Callable[P, T]) -> Callable[P, T]:
    """Answer `fs=` and the like with the name that is wanted."""

    @wraps(function)
    def checked(*arguments: P.args, **keywords: P.kwargs) -> T:
        for name in keywords:
            if name != "rate_hz" and _RATES.fullmatch(name):
                raise SpikekitError(f"{function.__name__} has no option {name}: give the sampling rate as rate_hz=.")
        return function(*arguments, **keywords)

    return checked
