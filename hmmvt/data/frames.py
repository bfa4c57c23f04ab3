"""Data frames and series of any library, behind one small interface."""

import datetime as dt
from collections.abc import Hashable, Iterable, Mapping
from functools import cache, cached_property
from types import ModuleType
from typing import TYPE_CHECKING, Any

import numpy as np

from hmmvt.data.timestamps import parsed_dates

if TYPE_CHECKING:
    from narwhals.stable.v2 import Series

# Classes are known by name, so that nothing is imported until a frame arrives.
_FRAMES = {
    "pandas": {"DataFrame", "Series", "Index", "ExtensionArray"},
    "polars": {"DataFrame", "Series", "LazyFrame"},
    "pyarrow": {"Table", "RecordBatch", "ChunkedArray", "Array"},
    "modin": {"DataFrame", "Series"},
    "cudf": {"DataFrame", "Series"},
    "narwhals": {"DataFrame", "Series"},
}


@cache
def _library(kind: type) -> str | None:
    for parent in kind.__mro__:
        if parent.__name__ in _FRAMES.get(library := parent.__module__.partition(".")[0], ()):
            return library
    return None


def is_frame(X: Any) -> bool:
    """Tell whether `X` is a data frame or a series."""
    return _library(X.__class__) is not None


def _narwhals() -> ModuleType:
    import narwhals.stable.v2

    return narwhals.stable.v2


def _whole(X: Any) -> Any:
    """Give the frame or series for a lesser form of one, such as what `pandas.cut` returns."""
    library = _library(X.__class__)
    if library == "narwhals":
        return X.to_native()
    if library == "pandas" and not hasattr(X, "iloc"):
        import pandas

        return pandas.Series(X)
    if library == "pyarrow":
        import pyarrow

        if isinstance(X, pyarrow.Array):
            return pyarrow.chunked_array([X])
        return pyarrow.table(X) if isinstance(X, pyarrow.RecordBatch) else X
    if library == "polars" and hasattr(type(X), "collect"):
        raise ValueError("X is a lazy frame: pass X.collect()")
    return X


def _without_arrow_views(series: "Series") -> "Series":
    """Convert the Arrow types that pandas can hold in a column but do little with."""
    native = series.to_native()
    kind = getattr(getattr(native, "dtype", None), "pyarrow_dtype", None)
    if kind is None or not str(kind).startswith(("dictionary", "string_view", "binary_view")):
        return series
    import pyarrow

    array = pyarrow.chunked_array(native.array.__arrow_array__())
    if not pyarrow.types.is_dictionary(kind):
        array = array.cast("large_string" if "string" in str(kind) else "large_binary")
    return _narwhals().from_native(array.unify_dictionaries(), series_only=True)


class Column:
    """One column of a frame, or one level of its index."""

    def __init__(self, name: Hashable, series: "Series") -> None:
        self.name, self.series = name, _without_arrow_views(series)

    @property
    def is_temporal(self) -> bool:
        """Whether the column's type is one of dates, times or durations."""
        return self.series.dtype.is_temporal() or self._is_periods or self._is_zoned_pandas

    @property
    def _is_zoned_pandas(self) -> bool:
        """Narwhals does not know all of pandas' time zones, such as dateutil's."""
        return getattr(getattr(self.series.to_native(), "dtype", None), "tz", None) is not None

    @property
    def _is_periods(self) -> bool:
        return str(getattr(self.series.to_native(), "dtype", "")).startswith("period")

    @property
    def holds_dates(self) -> bool:
        nw, kind = _narwhals(), self.series.dtype
        if kind == nw.Object:
            present = np.flatnonzero(~self.missing())
            return present.size > 0 and isinstance(self.items(present[:1])[0], dt.date)
        return kind in (nw.Date, nw.Datetime) or self._is_periods or self._is_zoned_pandas

    @property
    def holds_records(self) -> bool:
        return bool(self.series.dtype == _narwhals().Struct)

    @property
    def categories(self) -> tuple[Hashable, ...] | None:
        """The values that a categorical column declares, in their order."""
        nw, kind = _narwhals(), self.series.dtype
        if kind == nw.Enum:
            return tuple(kind.categories)
        # In polars, all plain categoricals share one list of everything that any of them held.
        if kind == nw.Categorical and not self.series.implementation.is_polars():
            return tuple(self.series.cat.get_categories().to_list())
        return None

    def items(self, rows: np.ndarray | None = None) -> list[Any]:
        """List some values as their owner sees them."""
        return (self.series if rows is None else self.series[rows]).to_list()

    def missing(self) -> np.ndarray:
        """Mark the rows that hold a null or NaN."""
        nulls = self.series.is_null().to_numpy()
        return nulls | np.isnan(self.series.to_numpy()) if self.series.dtype.is_float() else nulls

    def values(self) -> np.ndarray:
        """Give numbers with NaN for gaps, or else objects."""
        nw, kind = _narwhals(), self.series.dtype
        if kind == nw.Decimal:
            return self.series.cast(nw.Float64).to_numpy()
        return self.exact_values()

    def exact_values(self) -> np.ndarray:
        """Give values that are equal only where the column's are."""
        nw, kind = _narwhals(), self.series.dtype
        # Arrow's own conversion puts some category in place of each gap.
        coded = kind == nw.Categorical and self.series.implementation.is_pyarrow()
        if coded or kind.is_temporal() or kind in (nw.Int128, nw.UInt128):
            return np.fromiter(self.items(), object, len(self.series))
        return self.series.to_numpy()

    @cached_property
    def dates(self) -> tuple[np.ndarray, np.ndarray]:
        """The dates as datetime64, in universal time and as the local clock showed them."""
        nw, series = _narwhals(), self.series
        if self._is_zoned_pandas:
            clock = series.to_native().dt
            return clock.tz_convert(None).to_numpy(), clock.tz_localize(None).to_numpy()
        if self._is_periods:
            series = nw.from_native(series.to_native().dt.to_timestamp(), series_only=True)
        if series.dtype in (nw.Date, nw.Datetime):
            # pandas gives the days of an Arrow column as objects.
            instants = (series.cast(nw.Datetime) if series.dtype == nw.Date else series).to_numpy()
            zoned = getattr(series.dtype, "time_zone", None) is not None
            return instants, series.dt.replace_time_zone(None).to_numpy() if zoned else instants
        try:
            return parsed_dates(np.where(self.missing(), np.array(None), self.values()).tolist())
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"the column {self.name!r} must hold dates, so convert it first: {error}"
            ) from None


class Frame:
    """A data frame, or a series as a frame of one column. Any hashable label names a column."""

    def __init__(self, X: object) -> None:
        self.native = native = _whole(X)
        self._pandas = hasattr(native, "iloc")
        self.is_series = not hasattr(type(native), "columns")
        labels = None
        if self._pandas and not self.is_series and not native.columns.is_unique:
            labels = native.columns.tolist()
            native = native.set_axis(range(len(labels)), axis=1)
        self._frame = _narwhals().from_native(native, eager_only=True, allow_series=True)
        self._keys = [self._frame.name] if self.is_series else self._frame.columns
        self.names = tuple(labels or self._keys)

    def __len__(self) -> int:
        return len(self._frame)

    def __contains__(self, name: object) -> bool:
        return not self.is_series and isinstance(name, Hashable) and name in self.names

    def has(self, *names: Hashable) -> bool:
        """Tell whether each label is that of a column, a series itself or a level of the index."""
        return all(name in self.names or name in self.index_names for name in names)

    def position(self, name: Hashable) -> int:
        """Find the column with this label."""
        if self.names.count(name) > 1:
            raise ValueError(f"X has several columns named {name!r}; rename them")
        return self.names.index(name)

    def column(self, position: int) -> Column:
        series = self._frame if self.is_series else self._frame.get_column(self._keys[position])
        return Column(self.names[position], series)

    def named(self, name: Hashable) -> Column:
        """Give the column, or else the level of the index, whose label it `has`."""
        if name in self or name not in self.index_names:
            return self.column(self.position(name))
        return self.index_level(self.index_names.index(name))

    @property
    def index_names(self) -> list[Hashable]:
        """The names of the levels of a pandas index, with None for a level that has none."""
        return list(self.native.index.names) if self._pandas else []

    def index_level(self, level: int) -> Column:
        index = self.native.index.get_level_values(level)
        series = _narwhals().from_native(index.to_series(), series_only=True)
        return Column(index.name, series)

    def index_dates(self) -> Column | None:
        """Give the first level of the index that holds dates."""
        if not self._pandas or self.native.index.dtype.kind in "iuf":
            return None
        levels = map(self.index_level, range(self.native.index.nlevels))
        return next((level for level in levels if level.holds_dates), None)

    @cached_property
    def _number_types(self) -> list[np.dtype | None]:
        """Each pandas column's type, if it is one of NumPy's numbers; those need no conversion."""
        if not self._pandas:
            return [None] * len(self.names)
        kinds = [self.native.dtype] if self.is_series else self.native.dtypes.tolist()
        return [k if isinstance(k, np.dtype) and k.kind in "biuf" else None for k in kinds]

    def other_than_numbers(self, positions: Iterable[int]) -> list[int]:
        """Keep the columns that may hold something other than plain numbers."""
        return [position for position in positions if self._number_types[position] is None]

    def values(self, positions: list[int] | None = None) -> np.ndarray:
        """Put some columns side by side, as numbers if all of them are."""
        every = list(range(len(self.names)))
        positions = every if positions is None else positions
        if self._pandas and not self.other_than_numbers(positions):
            part = self.native if positions == every else self.native.iloc[:, positions]
            alike = len({self._number_types[position] for position in positions}) == 1
            return part.to_numpy() if alike else part.to_numpy(np.float64)
        columns = [self.column(position).values() for position in positions]
        if len(columns) < 2:
            return columns[0] if columns else np.empty((len(self), 0))
        if nested := [self.names[j] for j, c in zip(positions, columns, strict=True) if c.ndim > 1]:
            raise ValueError(f"the column {nested[0]!r} holds arrays; give each feature a column")
        kinds = {column.dtype for column in columns}
        numeric = all(kind.kind in "biuf" for kind in kinds)
        common = object if not numeric else kinds.pop() if len(kinds) == 1 else np.float64
        return np.stack(columns, axis=1, dtype=common)

    def with_columns(self, added: Mapping[str, np.ndarray]) -> object:
        """Give a frame of the caller's kind, with its index and columns, and then `added`."""
        if self._pandas:
            import pandas

            frame = self.native.to_frame() if self.is_series else self.native
            if (depth := frame.columns.nlevels) == 1:
                return frame.assign(**added)
            new = pandas.DataFrame({(n, *[""] * (depth - 1)): v for n, v in added.items()})
            new = new.set_axis(frame.index).rename_axis(columns=frame.columns.names)
            return pandas.concat([frame, new], axis=1)
        nw, frame = _narwhals(), self._frame
        if self.is_series:
            frame = frame.alias(frame.name or "value").to_frame()
        backend = frame.implementation
        new = [nw.new_series(name, values, backend=backend) for name, values in added.items()]
        return frame.with_columns(new).to_native()


def frames_in(given: object) -> list[Frame] | None:
    """Give the frames of a frame or of a list of them; None for anything else."""
    parts = given if isinstance(given, list | tuple) else [given]
    return [Frame(part) for part in parts] if parts and all(map(is_frame, parts)) else None
