description: The spectrogram of a grid, in the order for slicing and viewing.
builder: ecog
dims: [ml, ap, time, freq]
variables:
  power: {dims: [ml, ap, time, freq], dtype: number, required: false}
coords:
  freq: {dims: [freq], units: Hz, required: false}
