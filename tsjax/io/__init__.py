"""Files: opening them, joining them on one grid, and writing them whole.

`formats/` has a file for each format, and `tables/` reads whatever is none of them.
"""

from tsjax.io._atomic import recover, write_folder, write_whole
from tsjax.io._clocks_toml import clocks_text, read_clocks, write_clocks
from tsjax.io._csv import read_rows, rows_bytes, series_bytes
from tsjax.io._json import json_text, plain_data
from tsjax.io._origin import Origin, describe_files
from tsjax.io._read import read
from tsjax.io._record import Record, describe_extent, origin_of, with_origin
from tsjax.io._sections import Section, Table
from tsjax.io._state import load_state, save_state, state_bytes
from tsjax.io.tables._table import name_and_unit

__all__ = [
    "Origin",
    "Record",
    "Section",
    "Table",
    "clocks_text",
    "describe_extent",
    "describe_files",
    "json_text",
    "load_state",
    "name_and_unit",
    "origin_of",
    "plain_data",
    "read",
    "read_clocks",
    "read_rows",
    "recover",
    "rows_bytes",
    "save_state",
    "series_bytes",
    "state_bytes",
    "with_origin",
    "write_clocks",
    "write_folder",
    "write_whole",
]
