"""For PyInstaller, which would not find a library that is loaded by its path."""

import os


def hook_folders() -> list[str]:
    return [os.path.dirname(__file__)]
