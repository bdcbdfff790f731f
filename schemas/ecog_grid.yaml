description: An electrode grid. Row 0 is most posterior, and column 0 most medial.
builder: ecog
dims: [time, AP, ML]
variables:
  signal: {dims: [time, AP, ML], dtype: number, required: false}
coords:
  time: {dims: [time], units: s, required: false}
  fs: {dims: [], min: 0, required: false}
