"""What spikekit will read. Each limit lies well above real use, and is checked before the work that it bounds."""

from spikekit.core.errors import SpikekitError

MAX_CHANNELS = 4096
MAX_RATE_HZ = 1_000_000
MAX_SEGMENTS = 100_000
MAX_SNIPPET_CHANNELS = 64
MAX_SNIPPET_SAMPLES = 1024
MAX_HEADER_BYTES = 16 * 2**20
MAX_TEXT_BYTES = 256 * 2**20
MAX_LOADED_BYTES = 8 * 2**30
MAX_INFLATION = 1032  # the most bytes that zlib can unpack from one


def check(value: float, limit: int, what: str, remedy: str) -> None:
    """Refuse a `value` above its limit. `what` names it, as in "The size of a.txt in bytes"."""
    if value > limit:
        raise SpikekitError(f"{what} is {value:,.0f}, above the limit of {limit:,}: {remedy}.")


def check_channels(n_channels: int, name: str) -> None:
    check(n_channels, MAX_CHANNELS, f"The channel count of {name}", "check its header, or save fewer channels")


def check_loaded(n_bytes: int, name: str) -> None:
    """For what is held in memory whole: pre-cut spikes, and formats that cannot be read in parts."""
    check(n_bytes, MAX_LOADED_BYTES, f"The size of {name} in bytes, loaded,", "save it in parts, or as raw binary")
