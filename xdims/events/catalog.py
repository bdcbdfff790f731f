"""A checked table of events."""

from __future__ import annotations

import os
from collections.abc import Hashable, Iterable, Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from xdims.errors import SchemaError, UsageError, about, listing, require
from xdims.events.columns import (
    ANY_TIMES,
    COLUMNS,
    TIMES,
    checked,
    converted,
    is_text,
    to_bids,
    with_our_columns,
)
from xdims.files.source import PathLike, Source, full_path
from xdims.model import limits
from xdims.model.axes import as_tuple, free_name
from xdims.model.columns import in_one_order
from xdims.timing.seconds import (
    origin_of,
    seconds,
)

_UNITS = {**dict.fromkeys(TIMES, "s"), "freq": "Hz"}

#: A low end and a high one. None leaves an end open.
Range: TypeAlias = tuple[float | None, float | None] | slice
#: One value of a column, or several.
Labels: TypeAlias = Hashable | Iterable[Hashable]


class EventCatalog:
    """A checked table of events, such as ripples, seizures or stimuli.

    Each row of the DataFrame ``df`` is one event. A catalog serves as ``events`` in `epoch` and
    `bin_spikes`, and as intervals if it has ``t0`` and ``t1``. Make one with `from_times`,
    `from_dataset`, `read` or `concat`, narrow it with `filter`, and keep it with `to_dataset` or
    `write`.

    Parameters
    ----------
    df : DataFrame or mapping
        It needs ``event_id``, unique integers or text, and ``t``, finite seconds. It may have
        ``t0`` and ``t1``, which give ``duration``; ``freq``, ``AP``, ``ML``, ``channel``,
        ``label``, ``score``, ``detector``, ``pipeline``; and any other columns. It is copied.
        Timedeltas, quantities and arrays that state a unit of time become seconds. What a masked
        array hides is missing, which ``t`` and ``event_id`` may not be.

    Examples
    --------
    >>> import xdims
    >>> ripples = xdims.EventCatalog({"event_id": [7, 8], "t": [1.5, 4.0], "label": ["a", "b"]})
    >>> len(ripples)
    2
    >>> ripples.df
       event_id    t label
    0         7  1.5     a
    1         8  4.0     b
    """

    def __init__(self, df: pd.DataFrame | Mapping[str, ArrayLike]) -> None:
        df = in_one_order(df) if isinstance(df, Mapping) else df
        self.df = checked(pd.DataFrame(converted(df)).reset_index(drop=True))

    @classmethod
    def from_times(cls, t: ArrayLike, **columns: ArrayLike) -> EventCatalog:
        """A catalog of events at these times, numbered from 0.

        Parameters
        ----------
        t : array
            Seconds, unless they state another unit.
        **columns
            Other columns, each with a value for each event or one for all. Series are matched by
            their index.

        Returns
        -------
        EventCatalog

        Examples
        --------
        >>> import xdims
        >>> xdims.EventCatalog.from_times([1.5, 4.0], t0=[1, 3.5], t1=[2, 5]).df
           event_id    t   t0   t1  duration
        0         0  1.5  1.0  2.0       1.0
        1         1  4.0  3.5  5.0       1.5
        """
        columns = converted(in_one_order({"t": t, **columns}))
        times = np.atleast_1d(np.asarray(columns.pop("t")))
        given = {name: x if np.ndim(x) == 0 else np.asarray(x) for name, x in columns.items()}
        return cls({"event_id": np.arange(len(times)), "t": times, **given})

    def __len__(self) -> int:
        return len(self.df)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, EventCatalog) and self.df.equals(other.df)

    def __repr__(self) -> str:
        return f"<EventCatalog of {len(self)} events>\n{self.df!r}"

    def filter(
        self,
        *,
        time: Range | None = None,
        channel: Labels | None = None,
        label: Labels | None = None,
        AP: Labels | Range | None = None,
        ML: Labels | Range | None = None,
    ) -> EventCatalog:
        """The events that meet every condition.

        Parameters
        ----------
        time : (start, stop), optional
            In seconds: ``t`` lies in ``[start, stop)``. None leaves an end open.
        channel, label : value or list, optional
            Those to keep.
        AP, ML : value, list, or (first, last), optional
            A tuple or slice is a range with both ends, as in ``sel``.

        Returns
        -------
        EventCatalog
            Its events keep their ids.

        Examples
        --------
        >>> import xdims
        >>> events = xdims.EventCatalog.from_times([1, 2, 3, 4], label=["go", "stop", "go", "go"])
        >>> events.filter(time=(0, 4), label="go").df.t.tolist()
        [1.0, 3.0]
        """
        keep = pd.Series(True, self.df.index)
        conditions = {"t": time, "channel": channel, "label": label, "AP": AP, "ML": ML}
        for name, wanted in conditions.items():
            if wanted is None:
                continue
            if name not in self.df:
                raise UsageError(f"There is no column {name!r}, only {listing(self.df.columns)}.")
            is_range = name == "t" or (name in ("AP", "ML") and isinstance(wanted, tuple | slice))
            if is_range:
                low, high = _ends(wanted, name)
                keep &= self.df[name].between(low, high, "left" if name == "t" else "both")
            else:
                values = wanted if pd.api.types.is_list_like(wanted) else [wanted]
                keep &= self.df[name].isin(values)
        rows = self.df[keep.fillna(False).astype(bool)]
        result = EventCatalog(rows)
        if is_text(rows["event_id"]):  # even where those that are left look like numbers
            result.df["event_id"] = rows["event_id"].array
        return result

    @classmethod
    def concat(cls, catalogs: Iterable[EventCatalog]) -> EventCatalog:
        """One catalog with the events of several, in the order given.

        Parameters
        ----------
        catalogs : list of EventCatalog
            With their times on one clock.

        Returns
        -------
        EventCatalog
            If ids clash, the events are numbered anew and the ids move to ``original_event_id``.
            Beside ids that are text, numbers become text.

        Examples
        --------
        >>> from xdims import EventCatalog
        >>> EventCatalog.concat([EventCatalog.from_times([1, 2]), EventCatalog.from_times([9])]).df
           event_id    t  original_event_id
        0         0  1.0                  0
        1         1  2.0                  1
        2         2  9.0                  0
        """
        frames = [catalog.df for catalog in catalogs]
        ids = ("event_id", "original_event_id")
        kind: type = np.int64
        if any(len(df) and is_text(df[name]) for df in frames for name in ids if name in df):
            kind = str
            frames = [df.astype({name: str for name in ids if name in df}) for df in frames]
        df = pd.concat(frames, ignore_index=True) if frames else cls.from_times([]).df
        if not df["event_id"].is_unique:
            earlier = df.get("original_event_id", df["event_id"]).fillna(df["event_id"])
            df = df.assign(original_event_id=earlier.astype(kind), event_id=np.arange(len(df)))
        return cls(df)

    def to_dataset(self) -> xr.Dataset:
        """The events as a Dataset, which `save` can store.

        Returns
        -------
        Dataset
            On the dim ``event``, labelled by ``event_id``, with each column as a coordinate. Times
            are in seconds and ``freq`` in Hz.

        Examples
        --------
        >>> import xdims
        >>> t = xdims.EventCatalog.from_times([1.5, 4.0]).to_dataset().t
        >>> t.dims, t.attrs
        (('event',), {'units': 's'})
        """
        from xdims.readers.nested.values import Described, pandas_column

        coords: dict[Hashable, object] = {"event": self.df["event_id"].to_numpy(copy=True)}
        for name, column in self.df.items():
            values = pandas_column(column)
            values = values.data if isinstance(values, Described) else values
            if column.dtype.kind in "biuf" and values.dtype == object:
                values = column.to_numpy(np.float64, na_value=np.nan)
            attrs = {"units": _UNITS[name]} if name in _UNITS else {}
            key = free_name("event_event", self.df) if name == "event" else name
            coords[key] = ("event", values.copy(), attrs)
        return xr.Dataset(coords=coords)

    @classmethod
    def from_dataset(cls, ds: xr.Dataset) -> EventCatalog:
        """A catalog from a table in a Dataset. It undoes `to_dataset`.

        Parameters
        ----------
        ds : Dataset
            With a 1-D ``t``, or ``onset`` as in a recording's trials. The variables on its dim
            become the columns, with times in seconds.

        Returns
        -------
        EventCatalog

        Examples
        --------
        >>> import xarray as xr, xdims
        >>> ds = xr.Dataset({"t": ("event", [250, 1500], {"units": "ms"})})
        >>> xdims.EventCatalog.from_dataset(ds).df.t.tolist()
        [0.25, 1.5]
        """
        key = next((name for name in ("t", "onset") if name in ds.variables), None)
        if key is None or ds[key].ndim != 1:
            raise SchemaError(f"It needs a 1-D variable 't', and has {listing(ds.variables)}.")
        dims = ds[key].dims
        columns = {k: v for k, v in ds.variables.items() if v.dims == dims}
        df = pd.DataFrame({k: np.asarray(v) for k, v in converted(columns, origin_of(ds)).items()})
        if dims[0] in df:
            labels = df.pop(dims[0])
            if dims[0] == "t":
                df = df.assign(t=labels)
            elif "event_id" not in df:
                df = df.assign(event_id=labels)
        if "event" not in df:  # `to_dataset` moved a column of that name aside
            prefixed = "event_event_2" if "event_event_2" in df else "event_event"
            df = df.rename(columns={prefixed: "event"})
        return cls(with_our_columns(df))

    @classmethod
    def read(
        cls,
        path: PathLike,
        *,
        sep: str | None = None,
        decimal: str | None = None,
        encoding: str | None = None,
        dayfirst: bool | None = None,
        text: Iterable[str] = (),
    ) -> EventCatalog:
        """Read a table of events.

        Events without ids are numbered from 0. BIDS's ``onset`` becomes ``t`` and ``t0``, and
        ``trial_type`` becomes ``label``. A row of units, or a heading such as ``t (ms)``, is
        heeded.

        Parameters
        ----------
        path : path
            A CSV, TSV, xlsx or Parquet file.
        sep, decimal, encoding, dayfirst, text : optional
            As `open` has them for tables.

        Returns
        -------
        EventCatalog

        Examples
        --------
        >>> import pandas as pd, xdims
        >>> table = pd.DataFrame({"t (ms)": [250, 1500], "label": ["left", "right"]})
        >>> table.to_csv("licks.csv", index=False)
        >>> xdims.EventCatalog.read("licks.csv").df.t.tolist()
        [0.25, 1.5]
        """
        from xdims.readers.tables.headers import plain, time_heading
        from xdims.readers.tables.reading import Style, read_table

        source, labels = Source.at(path), ("label", "trial_type", "detector", "pipeline")
        known = (*COLUMNS, "onset", "trial_type")
        with about(source.name), limits.budget():
            style = Style(sep, decimal, "auto", encoding, dayfirst, as_tuple(text), known, labels)
            sheet = read_table(source, style)
            df = sheet.frame
            units = {k: x["units"] for k, x in sheet.described.items() if "units" in x}
            for heading in list(df):
                name, unit = time_heading(str(heading)) or ("", "")
                if (name := plain(name)) in ANY_TIMES and name not in df:
                    df, units[name] = df.rename(columns={heading: name}), unit
            return cls(with_our_columns(converted(df, units=units)))

    def write(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write the events as a table, which `read` reads back.

        Parameters
        ----------
        path : path
            It ends in ``.csv``, ``.tsv`` or ``.parquet``. A name that ends in ``events.tsv`` gets
            BIDS's columns too.
        overwrite : bool
            Whether to replace a file that is there.

        Examples
        --------
        >>> import xdims
        >>> events = xdims.EventCatalog.from_times([1.5, 4.0], label=["go", "stop"])
        >>> events.write("cues.csv")
        >>> xdims.EventCatalog.read("cues.csv") == events
        True
        """
        from xdims.exporters.tables import as_text
        from xdims.saving import format_of, writing

        name = os.fspath(path)
        with about(name):
            if (format := format_of(path, None)) not in ("csv", "tsv", "parquet"):
                raise UsageError("a catalog goes to .csv, .tsv or .parquet. Or save to_dataset().")
            df, is_bids = checked(converted(self.df)), name.lower().endswith("events.tsv")
            with writing(full_path(path), overwrite) as aside:
                if format == "parquet":
                    require("pyarrow", "parquet", "Writing Parquet")
                    df.to_parquet(aside, index=False)
                else:
                    table, gap = (to_bids(df), "n/a") if is_bids else (df, "")
                    sep = "\t" if format == "tsv" else ","
                    as_text(table).to_csv(aside, sep=sep, index=False, na_rep=gap)


def _ends(wanted: Any, name: str) -> tuple[float, float]:
    try:
        low, high = (wanted.start, wanted.stop) if isinstance(wanted, slice) else wanted
        if name != "t":
            low, high = (end if end is None else float(end) for end in (low, high))
    except (TypeError, ValueError):
        raise UsageError(f"A range of {name} is (low, high); got {wanted!r}.") from None
    ends = [-np.inf if low is None else low, np.inf if high is None else high]
    low, high = seconds(ends, "time=")
    return float(low), float(high)
