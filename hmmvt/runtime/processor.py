"""What the machine says about its processor."""

from pathlib import Path

_UNITS = {"K": 1 << 10, "M": 1 << 20}


def largest_cache(default: int) -> int:
    """Give the size in bytes of the last level of cache, where Linux tells it."""
    try:
        texts = [
            p.read_text().strip() for p in Path("/sys/devices/system/cpu/cpu0/cache").glob("*/size")
        ]
        return max(int(text[:-1]) * _UNITS[text[-1]] for text in texts)
    except (OSError, ValueError, LookupError):
        return default
