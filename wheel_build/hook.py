"""The build hook that puts machine code in a wheel. Where that fails, the wheel has none."""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

_MOST_SECONDS = 900


class MachineCode(BuildHookInterface):
    """Run the workload on an empty cache, and take what it leaves there."""

    _cache: str | None = None

    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        if version == "editable":
            return
        self._cache = tempfile.mkdtemp(prefix="hmmvt-")
        environment = {
            **{name: value for name, value in os.environ.items() if not name.startswith("NUMBA_")},
            "NUMBA_CACHE_DIR": self._cache,
            "NUMBA_DISABLE_INTEL_SVML": "1",  # a library that the user may not have
            "OPENBLAS_NUM_THREADS": "1",
            "PYTHONDONTWRITEBYTECODE": "1",
            "PYTHONPATH": os.pathsep.join(filter(None, [self.root, os.getenv("PYTHONPATH")])),
        }
        command = [sys.executable, str(Path(self.root, "wheel_build", "compile.py"))]
        try:
            subprocess.run(command, env=environment, check=True, timeout=_MOST_SECONDS)
        except (OSError, subprocess.SubprocessError) as error:
            self.app.display_warning(f"hmmvt will compile some kernels on first use: {error}")
        for path in Path(self._cache).rglob("*.nbc"):
            build_data["force_include"][str(path)] = f"hmmvt/kernels/machine_code/{path.name}"

    def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
        if self._cache is not None:
            shutil.rmtree(self._cache, ignore_errors=True)
