"""The build hook: a platform wheel if the C core compiles, and a pure one if it does not."""

import runpy
import tempfile
from pathlib import Path

from hatchling.builders.hooks.plugin.interface import BuildHookInterface


class CoreHook(BuildHookInterface):
    def initialize(self, version, build_data):
        build = runpy.run_path(str(Path(self.root, "plaza2", "native", "build.py")))
        self._folder = tempfile.TemporaryDirectory()
        try:
            if version == "editable":
                build["compile_in_place"]()
                return
            built = build["compile_into"](self._folder.name)
        except (Exception, SystemExit) as error:
            self.app.display_warning(f"The C core was not built, so plaza2 will use Python only: {error}")
            return
        build_data["force_include"][str(built)] = f"plaza2/native/{built.name}"
        build_data.update(pure_python=False, infer_tag=True)

    def finalize(self, version, build_data, artifact_path):
        self._folder.cleanup()
