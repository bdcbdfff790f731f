"""Kilosort and Phy folders, CellExplorer's structs and NWB units, as one kind."""

import datetime
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import xdims
from tests.readers.pipelines.sorted_spikes_writers import (
    CLUSTERS,
    OUTPUTS,
    SAMPLES,
    TEMPLATES,
    cellinfo,
    cells,
    phy_folder,
    write_cellexplorer,
    write_phy,
)
from xdims.errors import FormatError, SchemaError, UsageError, XdimsWarning
from xdims.readers.pipelines import phy
from xdims.schema.builders import builder_named

KIND = "sorted_spikes"
TRAINS = {1: [0.2, 0.7], 4: [0.1, 0.3, 0.5], 5: [0.4], 6: [0.6]}
#: Of clusters 1, 4, 5 and 6, from the templates of their own spikes.
WAVEFORMS = np.stack([TEMPLATES[1], TEMPLATES[[0, 0, 2]].mean(0), TEMPLATES[3], TEMPLATES[3]])
nan = np.nan


def by_unit(ds, name="spike_times"):
    rows = (row.tolist() for row in ds.xd.rows(name))
    return dict(zip(ds.unit.values.tolist(), rows, strict=True))


def open_phy(folder, tables=None, **arrays):
    return xdims.open(phy_folder(folder, tables, **arrays))


def open_cells(folder, name="spikes", **fields):
    return xdims.open(cellinfo(folder, name, **fields), schema=KIND)


def test_curated_clusters_are_the_units(tmp_path):
    ds = xdims.open(write_phy(tmp_path)[0])
    assert by_unit(ds) == TRAINS
    assert by_unit(ds, "spike_amplitudes") == {1: [1, 6], 4: [0, 2, 4], 5: [3], 6: [5]}
    assert ds.group.values.tolist() == ["unsorted", "good", "noise", "unsorted"]
    assert ds.waveform_mean.chunks is not None
    assert "units" not in ds.waveform_mean.attrs | ds.spike_amplitudes_flat.attrs
    assert_allclose(ds.waveform_mean, WAVEFORMS)
    assert_allclose(ds.waveform_mean.sel(unit=4, waveform_channel=7), WAVEFORMS[1, :, 2])
    assert ds.channel_y.sel(waveform_channel=2) == 30


def test_templates_stand_in_for_absent_clusters(tmp_path):
    ds = open_phy(tmp_path, spike_clusters=None)
    assert by_unit(ds) == {0: [0.1, 0.5], 1: [0.2, 0.7], 2: [0.3], 3: [0.4, 0.6]}


@pytest.mark.parametrize("ids", [[0, 1, 2], [-1, 3, 300], [7, 70_000, 2**31 - 1]])
@pytest.mark.parametrize("in_order", [True, False])
def test_many_blocks_against_masks(tmp_path, monkeypatch, ids, in_order):
    monkeypatch.setattr(phy, "_BLOCK", 7001)
    rng = np.random.default_rng(0)
    samples, clusters = rng.integers(0, 50_000, 40_000), rng.choice(np.int32(ids), 40_000)
    samples, amplitudes = np.sort(samples) if in_order else samples, rng.random(40_000)
    arrays = {"spike_times": samples, "spike_clusters": clusters, "amplitudes": amplitudes}
    ds = pickle.loads(pickle.dumps(open_phy(tmp_path, spike_templates=None, **arrays)))
    assert ds.spike_amplitudes_flat.chunks is not None
    for unit in ids:
        order = np.argsort(samples[clusters == unit], kind="stable")
        one = ds.sel(unit=unit)
        assert_array_equal(one.xd.rows("spike_times"), samples[clusters == unit][order] / 30_000)
        assert_array_equal(one.xd.rows("spike_amplitudes"), amplitudes[clusters == unit][order])
    whole = ds.spike_amplitudes_flat.values
    assert_array_equal(ds.spike_amplitudes_flat[5:30_000], whole[5:30_000])


def test_signed_and_late_samples_at_a_fractional_rate(tmp_path):
    samples = np.int64([-10, 2**32 + 1])
    arrays = {"spike_times": samples, "spike_clusters": [3, 3], "spike_templates": None}
    ds = open_phy(tmp_path, params="sample_rate = 3.000016e+04", **arrays)
    assert by_unit(ds) == {3: [-10 / 30000.16, (2**32 + 1) / 30000.16]}


def test_a_sorting_without_spikes(tmp_path):
    empty = dict.fromkeys(("spike_times", "spike_clusters", "spike_templates"), np.zeros(0, int))
    ds = open_phy(tmp_path, amplitudes=np.zeros(0), templates=TEMPLATES, **empty)
    assert ds.compute().waveform_mean.shape == (0, 5, 3)


def test_params_is_parsed_and_never_run(tmp_path):
    ran = tmp_path / "ran"
    params = f"open({str(ran)!r}, 'w')\nraw = 'C:\\Users\\x'\nsample_rate=30000. # Hz"
    assert by_unit(open_phy(tmp_path, params=params)) == TRAINS
    assert not ran.exists()


@pytest.mark.parametrize("params", [None, "", "sample_rate = rate()", "sample_rate = 0"])
def test_fs_stands_in_for_params(tmp_path, params):
    with pytest.raises(FormatError, match=r"params\.py.* fs="):
        open_phy(tmp_path, params=params)
    assert by_unit(xdims.open(tmp_path, fs=30_000)) == TRAINS
    with pytest.raises(UsageError, match="fs="):
        xdims.open(tmp_path, fs=-1)


def test_times_with_fractions_warn(tmp_path):
    with pytest.warns(XdimsWarning, match="seconds, pass fs=1"):
        open_phy(tmp_path, spike_times=np.divide(SAMPLES, 30_000))
    assert by_unit(xdims.open(tmp_path, fs=1)) == TRAINS


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"spike_times": None}, "spike_times.npy is missing"),
        ({"spike_clusters": None, "spike_templates": None}, "spike_clusters.npy.* is missing"),
        ({"spike_clusters": CLUSTERS[1:]}, "times.npy has 7 spikes, but spike_clusters.npy has 6"),
        ({"amplitudes": [1.0]}, "times.npy has 7 spikes, but amplitudes.npy has 1"),
        ({"spike_times": np.ones((7, 2))}, "spike_times.npy .* no vector"),
        ({"spike_clusters": np.full(7, nan)}, "spike_clusters.npy .* no whole numbers"),
        ({"spike_clusters": np.array(CLUSTERS, object)}, "spike_clusters.npy: it holds object"),
        ({"templates": TEMPLATES, "channel_map": [0, 1]}, "map.npy has 2 .* templates.npy has 3"),
        ({"templates": TEMPLATES[:2]}, "2 templates, but spike_templates.npy refers to number 2"),
    ],
)
def test_bad_parts_are_named(tmp_path, arrays, message):
    with pytest.raises(FormatError, match=message):
        open_phy(tmp_path, **arrays).compute()


def test_tables_are_joined_by_id(tmp_path):
    tables = {
        "KSLabel.tsv": "cluster_id\tKSLabel\r\n0\tgood\r\n1\tmua\r\n",
        "groups.csv": "cluster_id\tgroup\n6\tnoise\n4\tgood\n",
        "own.csv": "cluster_id,unit,site\n5,2.5,1_2\n",
        "info.tsv": "id\tgroup\tKSLabel\tch\n5\tgood\tgood\t7\n\tmua\t\t8\n1.0\t\t\t9\n99\t\t\t1\n",
    }
    ds = open_phy(tmp_path, tables)
    assert by_unit(ds) == TRAINS
    assert ds.KSLabel.values.tolist() == ["mua", "", "", ""]
    assert ds.group.values.tolist() == ["unsorted", "good", "unsorted", "noise"]
    assert ds.site.values.tolist() == ["", "", "1_2", ""]
    assert_array_equal(ds.ch, [9, nan, 7, nan])
    assert_array_equal(ds.unit_unit, [nan, nan, 2.5, nan])


def test_kilosorts_copy_of_its_labels_is_no_curation(tmp_path):
    tables = {"group.tsv": "cluster_id\tKSLabel\n1\tgood\n"}
    ds = open_phy(tmp_path, tables).sel(unit=1)
    assert (ds.KSLabel, ds.group) == ("good", "unsorted")
    with pytest.warns(XdimsWarning, match="not curated"):
        ds = open_phy(tmp_path, {"info.tsv": "cluster_id\tgroup\n1\tnoise\n"})
    assert ds.group.sel(unit=1) == "unsorted"


def test_rows_of_an_export_that_outlived_its_sorting(tmp_path):
    with pytest.warns(XdimsWarning, match="1 rows of cluster_info.tsv"):
        ds = open_phy(tmp_path, {"info.tsv": "cluster_id\tn_spikes\tch\n1\t2\t8\n4\t50\t9\n"})
    assert_array_equal(ds.ch, [8, nan, nan, nan])


@pytest.mark.parametrize("text", ["", "x\n1\n", "id\tx\n1\t2\n1\t3\n", "id\tx\n1\t2\t3\n"])
def test_a_table_that_cannot_be_joined_is_named(tmp_path, text):
    with pytest.warns(XdimsWarning, match="left out: cluster_x.tsv"):
        assert "x" not in open_phy(tmp_path, {"x.tsv": text}).variables


def test_whitening_is_undone_only_by_a_true_matrix(tmp_path):
    matrix = np.array([[2.0, 1, 0], [0, 3, 1], [0, 0, 4]])
    ds = open_phy(tmp_path, templates=TEMPLATES, whitening_mat_inv=matrix)
    assert_allclose(ds.waveform_mean, WAVEFORMS @ matrix, rtol=1e-6)
    assert "unwhitened" in ds.waveform_mean.description
    ds = open_phy(tmp_path, whitening_mat_inv=200 * np.eye(3))
    assert_allclose(ds.waveform_mean, WAVEFORMS)
    assert "as stored" in ds.waveform_mean.description


def test_sparse_and_empty_templates(tmp_path):
    templates = TEMPLATES.copy()
    templates[[2, 3]] = nan
    channels = [[4, 0, 1], [3, 2, -1], [0, 1, 2], [0, 1, 2]]
    ds = open_phy(tmp_path, templates=templates, template_ind=channels, channel_map=range(10, 15))
    waveforms = ds.waveform_mean
    assert_allclose(waveforms.sel(unit=4, waveform_channel=[14, 10, 11]), TEMPLATES[0])
    assert_allclose(waveforms.sel(unit=1, waveform_channel=[13, 12]), TEMPLATES[1, :, :2])
    assert not waveforms.sel(unit=1, waveform_channel=[10, 11, 14]).any()
    assert waveforms.sel(unit=5).isnull().all()


def test_an_id_is_never_taken_for_a_template(tmp_path):
    with pytest.warns(XdimsWarning, match="templates.npy is left out"):
        assert "waveform_mean" not in open_phy(tmp_path, templates=TEMPLATES, spike_templates=None)


def test_curating_again_does_not_mix_with_lazy_arrays(tmp_path):
    ds = open_phy(tmp_path, templates=TEMPLATES)
    np.save(tmp_path / "spike_clusters.npy", np.zeros(7, np.int64))
    with pytest.raises(FormatError, match="Open it again"):
        ds.compute()


def test_real_phy_folder(field):
    folder = field / "pipelines/phy"
    ds = xdims.open(folder)
    times = ds.spike_times_flat.values
    assert (ds.sizes["unit"], times.size) == (8, 510_863)
    assert (times.min(), times.max()) == (1.367125, 2901.0768)
    samples, clusters = (np.load(folder / f"spike_{x}.npy") for x in ("times", "clusters"))
    assert_array_equal(ds.sel(unit=5).xd.rows("spike_times"), samples[clusters == 5] / 40_000)
    assert ds.Amplitude.sel(unit=5) == 15057.6


def test_cluster_ids_that_repeat_across_shanks(tmp_path):
    path, options, _ = write_cellexplorer(tmp_path)
    ds = xdims.open(path, **options)
    assert by_unit(ds) == {0: [0.1, 0.5], 1: [0.2], 2: [0.3, 0.4, 0.6]}
    assert by_unit(ds, "spike_amplitudes")[2] == [4, 5, 6]
    row = ds.sel(unit=2)
    assert (row.cluID, row.UID, row.maxWaveformCh, row.maxWaveformCh1) == (2, 3, 9, 10)
    assert row.waveform_mean.values.tolist() == [0, -3, 0, 0]
    assert by_unit(xdims.open(path, "spikes", **options)) == by_unit(ds)
    suits = builder_named(KIND).suits
    assert suits(xdims.open(path))
    assert not suits(ds)


@pytest.mark.parametrize(
    "trains",
    [[[1, 2], [3, 4]], [[1], [2]], [[], [1, 2]], [[], [1]], [[], []], [[1, 2, 3]], [[1]], [[]]],
)
def test_cell_arrays_of_any_shape_are_labelled_by_cluster_id(tmp_path, trains):
    ids = [40, 7][: len(trains)]
    ds = open_cells(tmp_path, times=cells(*trains), cluID=ids, UID=np.arange(len(ids)) + 1.0)
    assert by_unit(ds) == dict(zip(ids, trains, strict=True))
    assert ds.UID.dims == ("unit",)


def test_one_cell_whose_spikes_are_a_bare_vector(tmp_path):
    assert by_unit(open_cells(tmp_path, times=[0.1, 0.2], UID=1.0)) == {1: [0.1, 0.2]}


def test_cell_metrics_fields_follow_their_cell(tmp_path):
    ds = open_cells(
        tmp_path,
        "cell_metrics",
        cluID=[8.0, 9],
        spikes={"times": cells([0.1], [0.2, 0.3])},
        waveforms={"filt": cells([1, 2, 3], [4, 5]), "raw": cells([1, 2], [3, 4])},
        acg={"wide": [[1.0, 2], [3, 4]]},
        putativeCellType=cells("Pyramidal", "Narrow"),
        putativeConnections={"excitatory": [[1.0, 2], [2, 1]]},
    ).sel(unit=9)
    assert ds.putativeCellType == "Narrow"
    assert_array_equal(ds.waveform_mean, [4, 5, nan])
    assert_array_equal(ds["waveforms.raw"], [3, 4])
    assert_array_equal(ds["acg.wide"], [2, 4])
    assert ds["putativeConnections.excitatory"].shape == (2, 2)


def test_cell_metrics_without_spikes(tmp_path):
    with pytest.warns(XdimsWarning, match=r"no spikes\.times"):
        ds = open_cells(tmp_path, "cell_metrics", UID=[1.0, 2], general={"basename": "rat"})
    assert ds.xd.rows("spike_times") == [None, None]


def test_fields_that_disagree_are_both_named(tmp_path):
    times = cells([1], [2, 3])
    with pytest.raises(FormatError, match="UID has 3 cells, but times has 2"):
        open_cells(tmp_path, times=times, UID=[1, 2, 3])
    with pytest.raises(FormatError, match="times has 2 spikes of cluster 2, but amplitudes has 1"):
        open_cells(tmp_path, times=times, amplitudes=cells([1], [2]), UID=[1, 2])


def test_real_metrics_of_one_cell(field):
    (path,) = (field / "pipelines/cellexplorer").glob("*.mat")
    ds = xdims.open(path, schema=KIND)
    metrics = pytest.importorskip("pymatreader").read_mat(path)["cell_metrics"]
    assert by_unit(ds) == {metrics["cluID"]: metrics["spikes"]["times"].tolist()}
    assert ds.firingRate.values.tolist() == [metrics["firingRate"]]
    assert_array_equal(ds.waveform_mean, [metrics["waveforms"]["filt"]])
    pulses = np.array([0.0, 1.0, 2.5, 4.5, 5.2, 7.9])
    moved = xdims.sync(ds, pulses, pulses + 10)
    for name, shift in {"general.epochs.startTime": 10, "general.acgs.log10": 0}.items():
        assert_allclose(moved[name], ds[name] + shift)


def test_nwb_units_whose_ids_repeat(tmp_path):
    pynwb = pytest.importorskip("pynwb")
    file = pynwb.NWBFile("simulated", "a", datetime.datetime(2026, 1, 1, tzinfo=datetime.UTC))
    for unit, times in ((3, [0.1, 0.2]), (3, [0.3]), (4, [0.4])):
        file.add_unit(id=unit, spike_times=times, waveform_mean=np.full(5, times[0]))
    with pynwb.NWBHDF5IO(tmp_path / "a.nwb", "w") as io:
        io.write(file)
    with pytest.warns(XdimsWarning, match="ids repeat"):
        ds = xdims.open(tmp_path / "a.nwb", schema=KIND)
    assert by_unit(ds) == {0: [0.1, 0.2], 1: [0.3], 2: [0.4]}
    assert ds.cluster_id.values.tolist() == [3, 3, 4]
    assert_allclose(ds.waveform_mean.sel(unit=1), 0.3)


def test_the_schema_wants_an_amplitude_for_each_spike():
    arrays = {"spike_times": [[0.1], [0.2, 0.3]], "spike_amplitudes": [[1.0, 2.0], [3.0]]}
    with pytest.raises(SchemaError, match="one for each spike"):
        xdims.from_dict(arrays, schema=KIND)


@pytest.mark.parametrize("tool", OUTPUTS)
def test_results_go_straight_into_the_verbs(tmp_path, tool):
    path, options, _ = OUTPUTS[tool](tmp_path)
    ds = xdims.open(path, **options)
    assert xdims.coerce(ds, KIND).identical(ds)
    counts = xdims.bin_spikes(ds, [0.0], window=(0, 1), bin_size=0.25)
    assert_array_equal(counts.sum(("trial", "time")), ds.spike_times_count)
    pulses = np.array([0.0, 1.0, 2.5, 4.5, 5.2, 7.9])
    moved = xdims.sync(ds, pulses, pulses + 10)
    assert_allclose(moved.spike_times_flat, ds.spike_times_flat + 10)
    assert_array_equal(moved.spike_amplitudes_flat, ds.spike_amplitudes_flat)


@pytest.mark.parametrize("suffix", ["zarr", "nc"])
@pytest.mark.parametrize("sample", ["phy", "cellexplorer/d561102.cell_metrics.cellinfo.mat"])
def test_real_outputs_survive_the_stores(field, tmp_path, sample, suffix):
    ds = xdims.open(field / "pipelines" / sample, schema=KIND)
    xdims.save(ds, tmp_path / f"a.{suffix}")
    assert xdims.open(tmp_path / f"a.{suffix}", schema=KIND).equals(ds)
