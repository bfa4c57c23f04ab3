"""Importing optional packages, with a message that names the extra to install."""

import importlib
from types import ModuleType


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import `module`, or say that `purpose` needs hmmvt's extra named `extra`."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{purpose} needs {module.partition('.')[0]}, which comes with the '{extra}' extra: "
            f"run pip install '.[{extra}]' in hmmvt's folder"
        ) from error
