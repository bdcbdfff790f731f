"""Against a real HTTP server on loopback, and fsspec's object store in memory."""

import http.server
import pickle
import re
import threading
from pathlib import Path
from urllib.parse import unquote

import dask.array as da
import fsspec
import numpy as np
import pytest
import xarray as xr

import xdims
from tests.readers.test_contract import OPTIONS, SESSION, WRITERS, check
from xdims.files import transfer


class Handler(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        server = self.server
        path = server.folder / unquote(self.path.partition("?")[0])[1:]
        fault = server.faults.pop(0) if server.faults else server.always
        if server.token not in (None, self.headers["Authorization"]):
            return self.send_error(403)
        if not path.is_file() or fault == "500":
            return self.send_error(500 if fault == "500" else 404)
        size = path.stat().st_size
        asked = re.fullmatch(r"bytes=(\d+)-(\d+)", self.headers["Range"] or "")
        asked = None if fault == "no ranges" else asked
        start, stop = (int(asked[1]), min(int(asked[2]) + 1, size)) if asked else (0, size)
        start += fault == "shifted"
        self.send_response(206 if asked else 200)
        self.send_header("ETag", str(path.stat().st_mtime_ns))
        self.send_header("Content-Length", str(stop - start))
        if asked:
            self.send_header("Content-Range", f"bytes {start}-{stop - 1}/{size}")
        self.end_headers()
        with path.open("rb") as file:
            file.seek(start)
            content = file.read((stop - start) // (2 if fault == "dropped" else 1))
        server.sent += len(content)
        return self.wfile.write(content)

    def log_message(self, *args):
        pass


class Server(http.server.ThreadingHTTPServer):
    def __init__(self, folder):
        super().__init__(("127.0.0.1", 0), Handler)
        self.folder, self.url = Path(folder), f"http://127.0.0.1:{self.server_port}"
        self.sent, self.faults, self.always, self.token = 0, [], None, None
        threading.Thread(target=self.serve_forever, args=[0.01], daemon=True).start()

    def handle_error(self, *args):
        """A client may hang up."""

    def __exit__(self, *args):
        self.shutdown()
        self.server_close()


@pytest.fixture
def server(tmp_path, monkeypatch):
    monkeypatch.setattr(transfer, "sleep", lambda seconds: None)
    with Server(tmp_path) as server:
        yield server


NEEDS_A_DISK = ("netcdf", "mne", "neo", "neuroscope")
UNLISTED = ("three.zarr", "bare.zarr")


@pytest.mark.parametrize("name", WRITERS)
def test_every_format(server, name):
    format, write = WRITERS[name]
    write(server.folder / name)
    url = f"{server.url}/{name}"
    if format in NEEDS_A_DISK or name in UNLISTED:
        with pytest.raises(xdims.FormatError, match=f"{name}.*(Download|sidecar|404)"):
            xdims.open(url)
    else:
        check(pickle.loads(pickle.dumps(xdims.open(url, **OPTIONS.get(name, {})))))


VALUES = np.random.default_rng(0).normal(size=(400_000, 16)).astype("f4")
LONG = xr.Dataset(
    {"signal": (("time", "channel"), VALUES, {"units": "V"})}, {"time": np.arange(400_000) / 1000}
)


@pytest.fixture(params=["a.nwb", "a.zarr", "a.mat"])
def url(request, server):
    options = {"a.nwb": SESSION, "a.zarr": {"chunks": {"time": 5000}}}
    options["a.mat"] = {"version": "7.3", **options["a.zarr"]}
    ds = LONG if request.param == "a.nwb" else LONG.drop_vars("time")
    xdims.save(ds, server.folder / request.param, **options[request.param])
    return f"{server.url}/{request.param}"


def test_only_what_is_read_is_fetched(server, url):
    server.token, options = "secret", {"headers": {"Authorization": "secret"}}
    with pytest.raises(xdims.FormatError, match="403.*storage_options"):
        xdims.open(url)
    signal = xdims.open(url, storage_options=options).signal
    np.testing.assert_array_equal(signal[100_000:101_000], VALUES[100_000:101_000])
    assert server.sent < VALUES.nbytes / 8


@pytest.mark.parametrize("fault", ["dropped", "500", "shifted"])
def test_faults_give_a_retry_or_an_error(server, url, fault):
    signal = xdims.open(url).signal
    server.faults = [None, fault, fault] if fault != "shifted" or "zarr" not in url else []
    np.testing.assert_array_equal(signal[:40_000], VALUES[:40_000])
    server.always = fault
    for job in (signal[300_000:340_000].compute, lambda: xdims.open(url)):
        with pytest.raises(xdims.FormatError, match=f"{url}.*failed 4 times"):
            job()


def test_a_replaced_file(server, url):
    signal, name = xdims.open(url).signal, url.rpartition("/")[2]
    options = {"a.nwb": SESSION, "a.mat": {"version": "7.3"}}.get(name, {})
    xdims.save(LONG, server.folder / name, overwrite=True, **options)
    with pytest.raises(xdims.FormatError, match="Open it again"):
        signal.compute()


def test_a_server_without_ranges_and_a_404(server, monkeypatch):
    WRITERS["a.nwb"][1](server.folder / "a.nwb")
    server.always = "no ranges"
    check(xdims.open(f"{server.url}/a.nwb"))
    monkeypatch.setattr("xdims.files.http._WHOLE_BYTES", 1000)
    with pytest.raises(xdims.FormatError, match="a.nwb.*ranges.*Download"):
        xdims.open(f"{server.url}/a.nwb")
    with pytest.raises(FileNotFoundError, match="b.nwb: .*404") as caught:
        xdims.open(f"{server.url}/b.nwb?token=secret")
    assert "secret" not in str(caught.value)


def test_an_object_store(tmp_path):
    url, fs = f"memory://{tmp_path.name}/a.zarr", fsspec.filesystem("memory")
    ds = LONG.isel(time=slice(50))
    xdims.save(ds, url, chunks=10)
    with pytest.raises(FileExistsError):
        xdims.save(ds, url)
    xdims.save(xdims.open(url) + 1, url, overwrite=True)
    broken = ds.assign(x=("n", da.arange(4).map_blocks(lambda x: 1 // 0, meta=np.empty(0))))
    with pytest.raises(ZeroDivisionError):
        xdims.save(broken, url, overwrite=True)
    assert fs.ls(tmp_path.name, detail=False) == [f"/{tmp_path.name}/a.zarr"]
    xr.testing.assert_equal(xdims.open(url), ds + 1)
    fs.rm(f"{url}/signal/c/0/0")
    assert [problem.where for problem in xdims.verify(url).problems] == ["signal"]
