"""Reading the user's data file, whatever its format, into one `Table`."""

from hmmvt.cli.reading.formats import read_parts, read_table
from hmmvt.cli.reading.options import ReadOptions, add_read_arguments
from hmmvt.cli.reading.table import Table

__all__ = ["ReadOptions", "Table", "add_read_arguments", "read_parts", "read_table"]
