"""PyInstaller runs this file, by its name, when a program imports the package."""

from PyInstaller.utils.hooks import collect_data_files, collect_dynamic_libs

from polars_sketch.core.library import FILE_NAME

binaries = collect_dynamic_libs("polars_sketch", search_patterns=[FILE_NAME])
datas = collect_data_files("polars_sketch.reports")
