"""Model files, with what the command remembers of the table that they were fitted to."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from hmmvt.cli.errors import CommandError
from hmmvt.cli.outputs import is_stdout, write_json
from hmmvt.emissions import Categorical, CategoricalRegression, Emission
from hmmvt.emissions.product import each_leaf, leaves
from hmmvt.model import HMM
from hmmvt.storage import load_with_metadata, save, to_document

_CODED = Categorical, CategoricalRegression
Alphabets = Mapping[int, tuple[Any, ...]]


@dataclass(frozen=True)
class Saved:
    """A model, and the columns, header and sequence column of its table, where they are known."""

    model: HMM
    columns: list[str] | None = None
    header: list[str] | None = None
    sequence_column: str | None = None

    @classmethod
    def read(cls, path: str) -> "Saved":
        model, metadata = load_with_metadata(path)
        if "checkpoint" in metadata and model.columns is None:
            raise CommandError(
                "this is a checkpoint, which does not say what columns it reads; to save its "
                "model, repeat that fit with --max-iter 0 --output FILE",
                path,
            )
        table = metadata.get("table", {})
        if not isinstance(table, dict):
            table = {}  # someone else's metadata
        columns = list(map(str, model.columns)) if model.columns else table.get("columns")
        header, sequence = table.get("header"), table.get("sequence_column")
        sequence = sequence if model.by is None else str(model.by)
        if not (_are_names(columns) and _are_names(header) and isinstance(sequence, str | None)):
            raise CommandError("the saved model is damaged: metadata.table must hold names", path)
        return cls(model, columns, header, sequence)

    @property
    def metadata(self) -> dict[str, object]:
        names = "columns", "header", "sequence_column"
        return {"table": {name: getattr(self, name) for name in names}}

    @property
    def document(self) -> dict[str, object]:
        return to_document(self.model, self.metadata)

    def write(self, path: str) -> None:
        if is_stdout(path):
            write_json(self.document)
        else:
            save(self.model, path, self.metadata)


def _are_names(value: object) -> bool:
    return value is None or (isinstance(value, list) and all(isinstance(v, str) for v in value))


def alphabets_of(emission: Emission) -> Alphabets:
    """Give the symbols of each categorical column."""
    return {group[0]: f.symbols for _, f, group in leaves(emission) if isinstance(f, _CODED)}


def with_alphabets(emission: Emission, alphabets: Alphabets) -> Emission:
    """Give categorical columns these symbols, or else the codes 0, 1, ... that tables hold."""
    firsts = (columns[0] for *_, columns in leaves(emission))

    def relabelled(family: Emission) -> Emission:
        symbols = alphabets.get(next(firsts))
        return family.replace(symbols=symbols) if isinstance(family, _CODED) else family

    return each_leaf(emission, relabelled)


def on_codes(model: HMM) -> HMM:
    """Give the model that reads a table's codes in place of its symbols."""
    return model.replace(emission=with_alphabets(model.emission, {}), columns=None)
