"""Damage gives data, or an error that names the file. ``XDIMS_MUTANTS`` lengthens the campaign."""

import os
import random
import shutil
import warnings

import numpy as np
import pytest
import scipy.io
import scipy.sparse

import xdims
from tests.readers.test_contract import WRITERS, files, opened
from tests.test_faults import DS

MUTANTS = int(os.environ.get("XDIMS_MUTANTS", 6))


def mutated(content, rng):
    data = bytearray(content)
    at = rng.randrange(min(len(data), rng.choice([300, 3000, len(data)])))
    kind = rng.randrange(5)
    if kind == 0:
        del data[at:]
    elif kind == 1:
        data[at] ^= 1 << rng.randrange(8)
    elif kind == 2:
        data[at : at + 4] = rng.choice([b"\0\0\0\0", b"\xff\xff\xff\x7f", b'",\n\t'])
    elif kind == 3:
        del data[at : at + rng.randint(1, 20)]
    else:
        data[at] = rng.choice(b"0123456789-.e ")
    return bytes(data)


def mutants(path, seed):
    """Damage one of the files in turn, and yield while it is damaged."""
    rng, members = random.Random(seed), files(path.parent)
    for _ in range(MUTANTS):
        file = rng.choice(members)
        content = file.read_bytes()
        file.write_bytes(mutated(content, rng))
        yield
        file.write_bytes(content)


def outcome(path):
    with warnings.catch_warnings(), xdims.set_limits(eager_bytes=2e8):
        warnings.simplefilter("ignore")
        try:
            ds = opened(path)
            return ds.load() if ds.nbytes < 2e8 else ds
        except xdims.XdimsError as error:
            message = str(error)
    assert path.stem in message
    return None


def write_nested(path):
    trials = np.array([(1.0, "ab", np.ones(3))] * 3, [(name, object) for name in "abc"])
    scipy.io.savemat(path, {"trials": trials, "s": scipy.sparse.eye(5).tocsc(), "z": 1j})


MORE = {"nested.mat": ("mat", write_nested)}


@pytest.mark.parametrize("name", [*WRITERS, *MORE])
def test_every_format(tmp_path, name):
    (WRITERS | MORE)[name][1](tmp_path / name)
    for _ in mutants(tmp_path / name, name):
        outcome(tmp_path / name)


def test_our_stores_never_give_other_values(store):
    xdims.save(DS, store, chunks=10)
    for _ in mutants(store, 0):
        if (ds := outcome(store)) is not None:
            for name in ds.variables.keys() & DS.variables.keys():
                np.testing.assert_array_equal(ds[name], DS[name])


def test_public_files_that_are_cut(samples, tmp_path):
    shutil.copytree(samples / "ieeg", tmp_path / "ieeg", copy_function=shutil.copyfile)
    unnoticed = []
    for original in sorted(path for path in samples.rglob("*") if path.is_file()):
        if original.parent == samples or original.suffix in (
            ".json",
            ".tsv",
            ".xml",
            ".vmrk",
            ".md",
            ".txt",
        ):
            continue
        path, content = tmp_path / original.relative_to(samples), original.read_bytes()
        path.parent.mkdir(exist_ok=True)
        path.parent.chmod(0o755)
        for size in (0, 60, len(content) // 2):
            path.write_bytes(content[:size])
            try:
                with warnings.catch_warnings(action="ignore"):
                    xdims.open_tree(path).load()
                unnoticed.append((path.suffix, size))
            except xdims.FormatError as error:
                unnoticed += [] if path.name in str(error) else [str(error)]
        path.write_bytes(content)
    # Bare samples that are cut between two samples.
    assert unnoticed == [(".eeg", 188), (".dat", 238_592)]
