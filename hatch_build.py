"""The build hook: a wheel with the C core for this platform, or a pure one.

PLAZA2_BUILD_CORE chooses. `auto` gives a pure wheel if the core does not compile, `required` fails then, and
`never` does not try.
"""

import os
import re
import runpy
import sysconfig
import tempfile
from pathlib import Path

from hatchling.builders.hooks.plugin.interface import BuildHookInterface


class CoreHook(BuildHookInterface):
    def initialize(self, version, build_data):
        choice = os.environ.get("PLAZA2_BUILD_CORE") or "auto"
        if choice not in ("auto", "required", "never"):
            raise SystemExit(f"PLAZA2_BUILD_CORE is {choice!r}. Set it to auto, required or never.")
        self._folder = tempfile.TemporaryDirectory()
        if choice == "never":
            return
        build = runpy.run_path(str(Path(self.root, "plaza2", "native", "build.py")))
        try:
            if version == "editable":
                build["compile_in_place"]()
                return
            built = build["compile_into"](self._folder.name)
        except (Exception, SystemExit) as error:
            problem = f"The C core was not built: {error}. It needs {build['NEEDS']}."
            if choice == "required":
                raise SystemExit(f"{problem} To go without it, unset PLAZA2_BUILD_CORE.") from None
            self.app.display_warning(f"{problem} plaza2 will use Python only.")
            return
        build_data["force_include"][str(built)] = f"plaza2/native/{built.name}"
        build_data.update(pure_python=False, infer_tag=True)
        if oldest := build["LIMITED_API"]:
            platform = re.sub(r"[-.]", "_", sysconfig.get_platform())
            build_data["tag"] = f"cp{oldest[0]}{oldest[1]}-abi3-{platform}"

    def finalize(self, version, build_data, artifact_path):
        self._folder.cleanup()
