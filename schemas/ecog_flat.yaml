description: Electrodes without a grid.
builder: ecog
dims: [time, ch]
variables:
  signal: {dims: [time, ch], dtype: number, required: false}
coords:
  time: {dims: [time], units: s, required: false}
  fs: {dims: [], min: 0, required: false}
