"""A hook for PyInstaller, which cannot find a library that is loaded by its path without one."""

import os


def hook_folders() -> list[str]:
    return [os.path.dirname(__file__)]
