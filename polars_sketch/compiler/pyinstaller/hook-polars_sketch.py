"""PyInstaller runs this file, by its name, when a program imports the package."""

from PyInstaller.utils.hooks import collect_data_files, collect_dynamic_libs, collect_submodules

from polars_sketch.core.library import FILE_NAME

binaries = collect_dynamic_libs("polars_sketch", search_patterns=[FILE_NAME])
datas = collect_data_files("polars_sketch.reports")
# These are imported by their names, which PyInstaller cannot follow.
hiddenimports = ["polars_sketch.api", *collect_submodules("polars_sketch.kinds")]
