"""The level of processor that a wheel's machine code is compiled for."""

import platform
from functools import cache

import llvmlite.binding
from numba import config

_X86_64_V3 = "avx avx2 bmi bmi2 cx16 f16c fma lzcnt movbe popcnt sahf sse4.2 xsave"
# For each kind of machine: LLVM's name of the level, and the features that it relies on.
_LEVELS = {
    **dict.fromkeys(["x86_64", "amd64"], ("x86-64-v3", _X86_64_V3.split())),
    **dict.fromkeys(["aarch64", "arm64"], ("generic", ["neon"])),
}


@cache
def portable_level() -> tuple[str, str] | None:
    """Give the level as numba's CPU name and features, if it can run here and no other is set."""
    level = _LEVELS.get(platform.machine().lower())
    if level is None or config.CPU_NAME is not None or config.CPU_FEATURES is not None:
        return None
    name, needed = level
    if name != "generic" and not (config.ENABLE_AVX and _host_has(needed)):
        return None
    return name, ",".join(f"+{feature}" for feature in needed)


def _host_has(features: list[str]) -> bool:
    try:
        return all(map(llvmlite.binding.get_host_cpu_features().get, features))
    except RuntimeError:  # LLVM cannot tell
        return False
