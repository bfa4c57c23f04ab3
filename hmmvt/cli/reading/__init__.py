"""Reading the chosen columns of the user's data file, whatever its format."""

from hmmvt.cli.reading.file_columns import FileColumns
from hmmvt.cli.reading.formats import read_parts
from hmmvt.cli.reading.options import ReadOptions, add_read_arguments
from hmmvt.cli.reading.request import ReadRequest

__all__ = ["FileColumns", "ReadOptions", "ReadRequest", "add_read_arguments", "read_parts"]
