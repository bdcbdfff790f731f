import numpy as np
import pandas as pd
import pytest

import xdims

ROWS = [[0.1, 0.2], [0.3]]


def counted(session, **options):
    return xdims.bin_spikes(session, [0.0], (0, 1), 1, **options).values.ravel().tolist()


@pytest.mark.parametrize("name", ["spike_times", "spikes", "SpikeTimes", "units.spike_times"])
def test_spikes_are_found_by_a_whole_name(name):
    raw = {name: ROWS, "spike_amplitudes": [[5.0, 6], [7.0]]}
    assert counted(xdims.from_dict(raw, dims={name: "unit"})) == [2, 1]


def test_any_other_name_is_an_argument():
    ds = xdims.from_dict({"st": ROWS, "spike_sizes": [[5.0, 6], [0.5]]}, dims={"st": "unit"})
    assert counted(ds, spikes="st") == [2, 1]
    assert xdims.firing_rates(ds, [0.3], [0], 0.01, spikes="st").argmax("unit") == 1
    with pytest.warns(xdims.XdimsWarning, match="spike_sizes is taken.*spikes="):
        counted(ds)
    with pytest.raises(xdims.XdimsError, match="no spike_times.*spikes="):
        counted(xdims.from_dict({"st": ROWS}, dims={"st": "unit"}))


def test_a_matrix_is_read_along_its_unit_dim():
    matrix = np.array([[0.1, 0.2], [0.3, 0.4], [0.5, np.nan]])
    for dims, values in ((("k", "unit"), matrix), (("unit", "k"), matrix.T)):
        ds = xdims.from_dict({"spike_times": values}, dims={"spike_times": dims})
        assert counted(ds) == [3, 2]
        assert [len(x) for x in xdims.bridges.to_pynapple(ds)["units"].values()] == [3, 2]


def test_padding_holds_no_spikes():
    ds = xdims.from_dict({"st": ROWS}, dims={"st": "unit"})
    assert counted(xdims.ragged.pad(ds, "st", fill_value=0).to_dataset(name="spike_times")) == [
        2,
        1,
    ]


def test_a_series_labels_its_units():
    counts = xdims.bin_spikes(pd.Series(ROWS, ["b", "a"]), [0.0], (0, 1), 1)
    assert counts.sel(unit="a").item() == 1
