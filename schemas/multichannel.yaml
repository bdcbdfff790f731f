description: Any signals, with a row for each channel.
builder: ecog
dims: [channel, time]
variables:
  signal: {dims: [channel, time], dtype: number, required: false}
coords:
  time: {dims: [time], units: s, required: false}
  fs: {dims: [], min: 0, required: false}
