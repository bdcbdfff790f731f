"""Simulated inputs for the verbs' suite, and the changes to them that must change no result."""

import numpy as np
import xarray as xr

import xdims
from xdims.model import ragged
from xdims.model.masks import mask_of

FS, LENGTH, CUT = 100.0, 1200, 8.0
SECONDS = {"units": "s"}


def session():
    """12 s with a bad span and a cut, six channels, three units and four trials."""
    rng, time = np.random.default_rng(0), np.arange(LENGTH) / FS
    signal = rng.normal(size=(LENGTH, 6)) + np.sin(2 * np.pi * 10 * time)[:, None]
    trains = [np.sort(rng.uniform(0, 12, n)) for n in (90, 60, 120)]
    spans = np.array([[0, 12], [0, 3.1], [6, 12], [0, 11.0]])
    coords = {
        "time": ("time", time, SECONDS),
        "fs": FS,
        "valid": ("time", (time < 3) | (time >= 3.3)),
        "segment": ("time", (time >= CUT).astype("i4")),
        "channel": [*"abcdef"],
        "bad": ("channel", np.arange(6) == 5),
        "row": ("channel", [0, 0, 1, 1, 2, 2]),
        "column": ("channel", [0, 1, 0, 1, 0, 1]),
        "unit": [7, 3, 5],
        "area": ("unit", ["CA1", "CA3", "CA1"]),
        "trial": [10, 11, 12, 13],
        "side": ("trial", [*"LRLR"]),
        "cue": ("trial", [1.0, 2.8, np.nan, 7.7], SECONDS),
        "go": ("trial", [1.2, 3.1, 5.0, 7.9], SECONDS),
        "start_time": ("trial", [0.5, 2.5, 4.5, 7.5], SECONDS),
        "stop_time": ("trial", [1.4, 3.9, 5.5, 8.5], SECONDS),
    }
    coords |= ragged.build(
        "spike_times", np.concatenate(trains), [90, 60, 120], ["unit"], attrs=SECONDS
    )
    coords |= ragged.build(
        "obs_intervals", spans, [1, 2, 1], ["unit"], after=["bound"], attrs=SECONDS
    )
    return xr.Dataset({"signal": (("time", "channel"), signal, {"units": "V"})}, coords)


def signal():
    return session().signal


def epochs():
    return xdims.epoch(signal(), session().cue, (-0.5, 0.8))


def counts():
    return xdims.bin_spikes(session(), "cue", (-0.5, 0.5), 0.1)


def grid():
    wide = xr.concat([signal() ** k for k in (1, 2)], "channel").assign_attrs(units="V")
    wide = wide.assign_coords(channel=[*"abcdefghijkl"], bad=("channel", np.arange(12) == 11))
    return xdims.ecog.to_grid(wide.drop_vars(["row", "column"]), (3, 4))


def spectrum():
    return xdims.ecog.spectrogram(signal())


def observations():
    return xdims.latent.observations(counts())


def information():
    C = xr.DataArray([[1.0, 0], [0.5, 1], [0, 2]], {"feature": [7, 3, 5]}, ("feature", "latent"))
    return xdims.latent.observation_information(observations(), C, 2.0)


def lifted():
    return xdims.latent.lift(information(), np.eye(2, 3))


def state():
    return xdims.latent.information_smoother(lifted(), 0.9 * np.eye(3), np.eye(3))


def posterior():
    return xdims.latent.project(state())


def clicks():
    raw = xdims.testing.simulated_clicks_session(trials=30, units=3)
    return xdims.from_dict(raw, schema="clicks_session")


def each_variable(obj, change):
    """``obj`` with ``change(name, variable)`` for each variable, unless that gives None."""
    found = {k: change(k, v.to_base_variable()) for k, v in obj.coords.variables.items()}
    obj = obj.assign_coords({k: v for k, v in found.items() if v is not None})
    if isinstance(obj, xr.DataArray):
        own = change(None, obj.variable)
        return obj if own is None else xr.DataArray(own, obj.coords, name=obj.name, attrs=own.attrs)
    found = {k: change(k, obj.variables[k]) for k in obj.data_vars}
    return obj.assign({k: v for k, v in found.items() if v is not None})


def in_ms(obj):
    def change(name, x):
        if x.attrs.get("units") == "s" and name != "event_time":
            return xr.Variable(x.dims, x.data * 1000, {**x.attrs, "units": "ms"})

    return each_variable(obj, change)


def in_timedeltas(obj):
    def change(name, x):
        if x.attrs.get("units") == "s" and name != "event_time":
            return xr.Variable(x.dims, np.round(x.values * 1e9).astype("m8[ns]"))

    return each_variable(obj, change)


def in_seconds(obj):
    def change(name, x):
        if x.dtype.kind == "m":
            return xr.Variable(x.dims, x.values / np.timedelta64(1, "s"), SECONDS)
        if x.attrs.get("units") == "ms":
            return xr.Variable(x.dims, x.data / 1000, SECONDS)

    return each_variable(obj, change)


def permuted(obj):
    """The order of what has labels, and no order of its own."""
    dims = [dim for dim in ("channel", "unit", "trial", "feature") if dim in obj.indexes]
    return obj.isel({dim: np.roll(np.arange(obj.sizes[dim])[::-1], 2) for dim in dims})


def transposed(obj):
    return obj.transpose(*list(obj.dims)[::-1])


def chunked(obj):
    return obj.chunk({dim: 1 + size * 2 // 7 for dim, size in obj.sizes.items()})


def with_garbage(obj, where=None):
    """In the masked cells, or ``where`` that is true."""
    if isinstance(obj, xr.Dataset):
        return obj.assign({name: with_garbage(x, where) for name, x in obj.data_vars.items()})
    keep = mask_of(obj) if where is None else ~where.variable
    if keep is None or not set(keep.dims) <= set(obj.dims):
        return obj
    return obj.copy(data=obj.variable.where(keep, -12345).transpose(*obj.dims).data)


def squared(obj):
    """With as many trials as units and channels."""
    return obj.isel({dim: slice(3) for dim in ("trial", "unit", "channel") if dim in obj.dims})


OURS = "valid valid_y event_time segment fs bin_size n mean sem spike_counts occupancy".split()


def with_columns_like_ours(obj, dim):
    """``obj`` without its marks, and with a column under each of our names that is free."""
    marks = [x for x in ("valid", "segment") if x in obj.coords and obj[x].dims == ("time",)]
    plain = obj.drop_vars(marks)
    names = [name for name in OURS if name not in plain.coords and name != getattr(obj, "name", 0)]
    flags = np.arange(obj.sizes[dim]) % 2
    columns = {name: flags * (i + 2) for i, name in enumerate(names)}
    columns |= {"valid": flags == 1} if "valid" in columns else {}
    return plain, plain.assign_coords({k: (dim, x) for k, x in columns.items()}), columns
