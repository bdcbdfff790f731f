import pickle
import tracemalloc

import dask.array as da
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import xdims
from tests.verbs import inputs
from xdims import combine
from xdims.errors import UsageError, XdimsWarning
from xdims.model import ragged
from xdims.model.arrays import long_clock
from xdims.timing.clock import Clock

ORIGIN, SECONDS, NAN = "timestamps_reference_time", {"units": "s"}, np.nan


def series(time, function=lambda t: t, **attrs):
    return xr.DataArray(function(time), {"time": ("time", time, SECONDS)}, "time", attrs=attrs)


def clock(fs, stop=10, start=0):
    return start + np.arange(round((stop - start) * fs)) / fs


def camera(fs=60, stop=10, jitter=0.15):
    time = clock(fs, stop)
    return time + np.random.default_rng(0).uniform(-jitter, jitter, len(time)) / fs


def sine(freq):
    return lambda t: np.sin(2 * np.pi * freq * t)


def spikes(trains, observed=None, units="s", **columns):
    counts = [len(train) for train in trains]
    attrs = {"units": units} if units else {}
    coords = ragged.build("spike_times", np.concatenate(trains), counts, ["unit"], attrs=attrs)
    if observed is not None:
        spans = np.array([observed] * len(trains), float)
        coords |= ragged.build("obs_intervals", spans, [1] * len(trains), ["unit"], after=["ends"])
    coords |= {name: ("unit", values) for name, values in columns.items()}
    return xr.Dataset(coords={"unit": np.arange(len(trains))} | coords)


def probe(level=1.0, units="V", stop=10, labels=(0, 1)):
    signal = series(clock(100, stop), lambda t: level + 0 * t, units=units)
    signal = signal.expand_dims(channel=list(labels), axis=1)
    return signal.assign_coords(shank=("channel", [0, 1])).to_dataset(name="signal")


def inner(x):
    return x.isel(time=slice(len(x.time) // 8, -len(x.time) // 8))


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize(
    ("fs", "other", "freq"),
    [(2500, clock(2500.03, 2), 800), (30_000, clock(30_000, 0.2) + 0.5 / 30_000, 6000)],
)
def test_near_equal_clocks_lose_nothing(fs, other, freq, lazy):
    a, b = series(np.arange(len(other)) / fs, sine(freq)), series(other, sine(freq))
    found = combine({"a": a, "b": b.chunk(900) if lazy else b}, on="a")
    assert_array_equal(found.a, a)
    assert_allclose(inner(found.b), inner(a), atol=1e-4)
    assert bool(found.b.chunks) == lazy


@pytest.mark.parametrize("frames", [clock(60), camera(), np.delete(camera(), slice(290, 310))])
@pytest.mark.parametrize("samples", [clock(1000), camera(1000)])
def test_nothing_aliases_on_a_cameras_clock(frames, samples):
    fast = series(samples, lambda t: sine(59)(t) + sine(3)(t))
    found = combine({"fast": fast, "video": series(frames)}, on="video")
    assert_array_equal(found.time, frames)
    assert_allclose(inner(found.fast), sine(3)(inner(found).time), atol=2e-3)


def test_a_long_gap_in_the_clock_is_not_read():
    read = []
    data = da.ones((10**6, 100), chunks=(10**4, 100))
    data = data.map_blocks(lambda x, block_id: read.append(block_id[0]) or x, meta=data._meta)
    lfp = xr.DataArray(data, {"fs": 1000.0}, ("time", "channel"))
    frames = series(np.r_[camera(stop=5), camera(stop=5) + 990] + 1)
    found = combine({"lfp": lfp, "video": frames}, on="video").lfp.compute(scheduler="synchronous")
    assert_allclose(found, 1)
    assert set(read) == {0, 98, 99}


def test_an_irregular_slow_stream_is_read_linearly():
    x = series(np.delete(camera(30), [100, 101]), sine(1))
    found = combine({"x": x, "lfp": series(clock(500, 11))}, fs=200)
    expected = np.interp(found.time, x.time, x, NAN, NAN)
    expected[(found.time > x.time[99].item()) & (found.time < x.time[100].item())] = NAN
    assert_allclose(found.x, expected, atol=1e-9)
    assert_array_equal(found.x_valid, ~np.isnan(expected))


@pytest.mark.parametrize("chunks", [None, 70])
def test_one_streams_gaps_spoil_no_other(chunks):
    a, b = series(clock(100, 8), np.ones_like), series(clock(200, 10, 2), np.ones_like)
    a = a.assign_coords(valid=(a.time < 4) | (a.time >= 5))
    b = b.drop_sel(time=b.time.sel(time=slice(4.5, 5.999)))
    found = combine({"a": a.chunk(chunks) if chunks else a, "b": b}, fs=100)
    t = found.time.values
    assert_array_equal(t, clock(100))
    assert_array_equal(found.a.notnull(), (t < 4) | ((t >= 5) & (t < 8)))
    assert_array_equal(found.b.notnull(), ((t >= 2) & (t < 4.5)) | (t >= 6))
    assert_array_equal(found.a_valid, found.a.notnull())
    assert_array_equal(found.valid, found.a.notnull() | found.b.notnull())
    assert_allclose(xdims.epoch(found, [4.1], (0, 0.2)).b, 1)


def test_cuts():
    def cut(fs):
        x = series(clock(fs), lambda t: 1.0 * (t >= 5))
        return x.assign_coords(segment=x.astype(int))

    shared = combine({"a": cut(100), "b": cut(200)}, fs=50)
    assert_array_equal(shared.segment, shared.time >= 5)
    assert_allclose(shared.b, shared.segment, atol=1e-9)
    with pytest.warns(XdimsWarning, match=r"stream a: It has 1 cuts .* at 5 s"):
        found = combine({"a": cut(100), "b": series(clock(50))}, fs=50)
    assert "segment" not in found.coords
    assert_array_equal(found.a_segment, found.time >= 5)
    assert_array_equal(found.b, found.time)
    smooth = xdims.signal.smooth(found.a, 0.1).dropna("time")
    assert_allclose(smooth, smooth.time >= 5, atol=1e-9)


@pytest.mark.parametrize("time", [clock(100), camera(100)])
@pytest.mark.parametrize("fs", [40, 250])
def test_codes_and_angles(time, fs):
    state = series(time, lambda t: np.where(t < 5.01, "rest", "run"))
    heading = series(time, lambda t: t * 200 % 360, period=360)
    found = combine({"state": state, "heading": heading, "long": series(clock(10, 12))}, fs=fs)
    assert list(found.state.sel(time=[1, 5, 5.1])) == ["rest", "rest", "run"]
    assert found.state.sel(time=11).isnull()
    middle = found.sel(time=slice(2, 8))
    assert_allclose((middle.heading - middle.time * 200 + 180) % 360, 180, atol=0.05)


def test_a_lost_pulse_warns():
    pulse = series(clock(1000), lambda t: t == 5.013)
    with pytest.warns(XdimsWarning, match="stream ttl: .*pulses"):
        combine({"ttl": pulse, "video": series(camera())}, on="video")


def test_a_shared_clock_needs_no_argument():
    counts = series(clock(10), lambda t: (t * 10).astype("i2"))
    assert combine({"a": counts, "b": counts}).b.dtype == np.int16
    found = combine({"a": counts[20:], "b": counts[:50]})
    assert_array_equal(found.a.fillna(found.b), counts)
    assert_array_equal(combine({"a": series(camera()), "b": series(camera())}).b, camera())
    with pytest.raises(UsageError, match=r"a has 100 samples.*fs=.*on="):
        combine({"a": counts, "b": series(clock(20))})


def test_long_clocks_are_not_built(no_compute):
    def long(k0):
        return xr.DataArray(da.ones(10**8, chunks=10**6), Clock(k0, 3e4, 10**8).coords(), "time")

    streams = {"a": long(0), "b": long(0.5), "x": series(camera(30, 3000))}
    tracemalloc.start()
    with no_compute():
        found = combine(streams, on="a")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 100e6
    assert long_clock(found.time.variable) is not None
    part = pickle.loads(pickle.dumps(found)).isel(time=slice(60_000, 60_010))
    assert_allclose(part.x, part.time)
    assert_allclose(part.b, 1)


def test_probes_stand_side_by_side(store):
    one = probe().merge(spikes([[1.0, 2], [3.0]], group=[0, 1], depth=[10.0, 20]))
    two = probe(2e6, "uV", 6).merge(spikes([[1500.0], [4000.0, 5000]], None, "ms", group=[0, 0]))
    found = combine({"p0": one, "p1": two})
    assert_allclose(found.signal.sel(time=[1, 8]), [[1, 1, 2, 2], [1, 1, NAN, NAN]])
    assert found.signal.units == "V"
    assert list(found.unit_stream) == list(found.channel_stream) == ["p0", "p0", "p1", "p1"]
    assert list(found.original_unit) == list(found.original_channel) == [0, 1, 0, 1]
    assert list(found.shank) == ["p0/0", "p0/1", "p1/0", "p1/1"]
    assert list(found.group) == ["p0/0", "p0/1", "p1/0", "p1/0"]
    assert_array_equal(found.original_group, [0, 1, 0, 0])
    assert_array_equal(found.depth, [10, 20, NAN, NAN])
    xdims.save(found, store)
    xr.testing.assert_identical(xdims.open(store).compute(), found)
    counts = xdims.bin_spikes(found, [0], (0, 9), 3)[0].T
    assert_array_equal(counts, [[2, 0, 0], [0, 1, 0], [1, 0, NAN], [0, 2, NAN]])


def test_channel_groups_do_not_become_one():
    found = combine({"p0": probe(), "p1": probe(3, labels=(7, 8))})
    assert list(found.channel) == [0, 1, 7, 8]
    assert list(found.stream) == ["p0", "p0", "p1", "p1"]
    assert_array_equal(found.signal[0].groupby("shank").mean(), [1, 1, 3, 3])


def test_each_probe_keeps_its_own_observed_time():
    lost = {"invalid_times.start_time": [0.0], "invalid_times.stop_time": [1.0]}
    marred = spikes([[1.6]]).assign_coords({k: ("invalid_times", x) for k, x in lost.items()})
    # A signal that misses some of the spikes beside it is not their recording.
    brief = spikes([[0.5, 2.5]]).assign(x=series(clock(10, 1)))
    found = combine({"a": spikes([[0.5]], [0, 2]), "b": spikes([[1.5]]), "c": marred, "d": brief})
    counts = xdims.bin_spikes(found, [0], (0, 3), 1)[0].T
    assert_array_equal(counts, [[1, 0, NAN], [0, 1, 0], [NAN, 1, 0], [1, 0, 1]])


def test_spikes_in_any_form_and_what_goes_with_them():
    one = spikes([[2.0, 1], [3.0]]).assign(shape=(("unit", "lag"), np.ones((2, 3))))
    one = one.assign_coords(ragged.build("gain", np.array([20, 10, 30]), [2, 1], ["unit"]))
    two = xr.Dataset({"spike_times": (("n", "unit"), [[1.5], [2.5]])})
    two = two.assign(shape=(("unit", "lag"), np.zeros((1, 5))))
    found = combine({"a": one.isel(unit=[1, 0]), "b": two, "c": spikes([[7.0], [2.2]]).sel(unit=1)})
    trains, gains = (xdims.ragged.rows(found, name) for name in ("spike_times", "gain"))
    assert [list(row) for row in trains] == [[3], [2, 1], [1.5, 2.5], [2.2]]
    assert [row if row is None else list(row) for row in gains] == [[30], [20, 10], None, None]
    assert_array_equal(found.b_shape[:, 0], [NAN, NAN, 0, NAN])


def test_what_cannot_share_a_dim_gets_its_own():
    eye = probe(5, "deg", labels=("x", "y")).drop_vars("shank")
    found = combine({"lfp": probe(), "eye": eye})
    assert found.lfp_signal.dims == ("time", "lfp_channel")
    assert (found.eye_signal.sel(eye_channel="x") == 5).all()
    found = combine({"p0": probe(), "p1": probe(), "eye": eye})
    assert (found.signal.sizes["channel"], found.eye_signal.units) == (4, "deg")
    raw = [probe().assign(signal=probe().signal.assign_attrs(conversion=x)) for x in (1e-6, 2e-6)]
    assert combine(dict(zip("ab", raw, strict=True))).b_signal.conversion == 2e-6


def test_equal_tables_stand_once_and_others_stay_apart():
    session = inputs.session().drop_vars("segment")
    other = session.drop_dims(["time", "channel"]).drop_vars("fs").assign(x=series(clock(30, 12)))
    found = combine({"a": session, "b": other}, fs=50)
    assert (found.sizes["trial"], found.sizes["unit"]) == (4, 3)
    arguments = "go", (0, 1), 0.5
    assert_array_equal(xdims.bin_spikes(found, *arguments), xdims.bin_spikes(session, *arguments))
    found = combine({"a": session, "b": other.assign_coords(go=other.go + 1)}, fs=50)
    assert "trial" not in found.dims
    assert_array_equal(found.b_go, found.a_go.values + 1)
    numbered = [xr.Dataset(coords={"trial": [0, 1], name: ("trial", [1, 2])}) for name in "uv"]
    found = combine(dict(zip("ab", numbered, strict=True)))
    assert (found.u.dims, found.v.dims) == (("a_trial",), ("b_trial",))


def test_a_column_of_several_tables():
    units, electrodes = spikes([[1.0]], shank=[4]), probe().drop_dims("time")
    assert combine({"a": units, "b": electrodes}).shank.dims == ("unit",)
    found = combine({"a": units, "b": probe()})
    assert (found.shank.dims, found.unit_shank.item()) == (("channel",), 4)


@pytest.mark.parametrize("time", [[], [2.0]])
def test_a_stream_with_hardly_any_samples(time):
    found = combine({"a": series(clock(10)), "b": series(np.array(time))}, on="a")
    assert_array_equal(found.b.dropna("time").time, time)


def test_origins_are_placed_or_refused():
    early, late = {ORIGIN: "2024-03-04T10:00:00+00:00"}, {ORIGIN: "2024-03-04T11:00:02+01:00"}
    units = spikes([[3.0]]).assign_attrs(early)
    found = combine({"x": series(clock(10), **late), "units": units})
    assert_allclose(found.time, found.x + 2)
    assert found.attrs[ORIGIN] == early[ORIGIN]
    assert ORIGIN not in found.x.attrs
    with pytest.raises(UsageError, match=r"\+2 s from it, and both hold spikes"):
        combine({"a": units, "b": units.assign_attrs(late)})
    with pytest.raises(UsageError, match="c has no date"):
        combine({"a": units, "b": series(clock(10), **late), "c": series(clock(10))})


@pytest.mark.parametrize("late", [series(clock(10, 30.1, 20)), spikes([[20.0, 30]])])
def test_streams_that_share_no_time(late):
    with pytest.raises(UsageError, match=r"'a' runs from 0 to 9.9 s, and 'b' from 20 to 30 s"):
        combine({"a": series(clock(10)), "b": late}, fs=10)


def test_a_tree():
    running = xr.Dataset(
        coords={"start_time": ("interval", [1.0]), "stop_time": ("interval", [2.0])}
    )
    nodes = {"left/lfp": probe(), "right/lfp": probe(2), "tables/running": running}
    tree = xr.DataTree.from_dict({"/": xr.Dataset(attrs={"lab": "ours"}), **nodes})
    found = tree.xd.combine(on="right/lfp")
    assert list(found.stream) == ["left_lfp"] * 2 + ["right_lfp"] * 2
    assert (found["running.stop_time"].dims, found.lab) == (("running",), "ours")


@pytest.mark.parametrize(
    ("streams", "arguments", "message"),
    [
        ([probe()], {}, "dict or tree"),
        ({}, {}, "one or more"),
        ({"a": [1]}, {}, "'a' is a list"),
        ({"lfp": probe()}, {"on": "lpf"}, "Did you mean 'lfp'"),
        ({"lfp": probe()}, {"on": "lfp", "fs": 10}, "Give one of them"),
        ({"a": inputs.epochs(), "b": probe()}, {"fs": 10}, "counts from events"),
    ],
)
def test_bad_arguments(streams, arguments, message):
    with pytest.raises(UsageError, match=message):
        combine(streams, **arguments)


def test_an_nwb_tree_gives_the_counts_of_the_file(samples):
    path = samples / "nwb/dandi000009_anm00239123.nwb"
    sessions = combine(xdims.open_tree(path)), xdims.open(path)
    assert_array_equal(*(xdims.bin_spikes(x, "pole_in_time", (0, 1), 0.5) for x in sessions))
