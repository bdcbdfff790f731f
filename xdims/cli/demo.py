"""The main job, end to end, on a simulated session."""

from __future__ import annotations

from pathlib import Path

import click

import xdims
from xdims.errors import ExistsError

_MARK = "# Written by xdims demo, which replaces it each time it runs.\n"
SCHEMA = """\
coords:
  time: {aliases: [t], units: s, source_units: ms, increasing: true}
  choice: {dims: [trial], dtype: int8, allowed: [0, 1]}
  rt: {dims: [trial], units: s, source_units: ms, min: 0}
variables:
  spikes: {dims: [trial, time, unit], dtype: int16, min: 0}
attrs:
  subject: {type: str}
"""


def run(folder: Path) -> None:
    from scipy.io import savemat

    lab_file, schema, store = (folder / f"simulated.{end}" for end in ("mat", "yaml", "zarr"))
    ours = schema.is_file() and schema.read_text(errors="replace").startswith(_MARK)
    for path in (lab_file, schema, store):
        if path.exists() and not ours:
            raise ExistsError(f"{path}: it exists, and is not the demo's. Choose another folder.")
    folder.mkdir(parents=True, exist_ok=True)
    schema.write_text(_MARK + SCHEMA)
    raw = xdims.testing.simulated_session()
    savemat(lab_file, raw)
    click.echo(f"1. Wrote a simulated session to {lab_file}: spikes {raw['spikes'].shape}, t in ms")

    session = xdims.validate(xdims.open(lab_file, schema=schema), schema)
    click.echo(f"2. Opened and validated it with {schema}: {dict(session.spikes.sizes)}")

    response = session.sel(time=slice(0, 0.6))
    xdims.save(response, store, overwrite=True)
    click.echo(f"3. Selected 0 to 0.6 s after the cue and stored that in {store}")

    stored = xdims.open(store)
    rates = (stored.spikes.groupby("choice").mean(...) * stored.fs).compute()
    click.echo("4. Reopened it lazily and computed the mean firing rate:")
    for choice in rates.choice.values:
        click.echo(f"   choice {choice}: {float(rates.sel(choice=choice)):.1f} Hz")
