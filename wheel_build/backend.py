"""Hatchling's backend, with the packages that compiling needs added for a wheel alone."""

import os
import re
import sysconfig
import tomllib
from importlib.metadata import distributions
from pathlib import Path

from hatchling import build
from hatchling.build import *  # noqa: F403
from packaging.requirements import Requirement


def get_requires_for_build_wheel(config_settings: dict | None = None) -> list[str]:
    """Ask for the package's own dependencies, with the compiler that will later load the code."""
    usual = build.get_requires_for_build_wheel(config_settings)
    if os.getenv("HATCH_BUILD_NO_HOOKS") in ("1", "true"):
        return usual
    project = tomllib.loads(Path("pyproject.toml").read_text(encoding="utf-8"))["project"]
    needed = project["dependencies"]
    return [*usual, *needed, *_compiler(needed)]


def _compiler(needed: list[str]) -> list[str]:
    """Pin numba and llvmlite to those of the environment that pip runs in, where it has them.

    An isolated build would take the newest, whose code an older numba cannot load.
    """
    versions = {}
    for name in "numba", "llvmlite":
        for found in distributions(name=name, path=[sysconfig.get_path("platlib")]):
            # Any other copy may not be in the index, and asking for it would fail the install.
            from_index = (found.read_text("INSTALLER") or "").strip() in ("pip", "uv")
            released = re.fullmatch(r"[\d.]+", found.version)
            if from_index and released and found.read_text("direct_url.json") is None:
                versions[name] = found.version
    [numba] = [each for each in map(Requirement, needed) if each.name == "numba"]
    if len(versions) < 2 or versions["numba"] not in numba.specifier:
        return []
    return [f"{name}=={version}" for name, version in versions.items()]
