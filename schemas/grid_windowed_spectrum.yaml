description: The spectrogram of a grid, in the order that measures take.
builder: ecog
dims: [time_win, AP, ML, freq]
variables:
  power: {dims: [time_win, AP, ML, freq], dtype: number, required: false}
coords:
  freq: {dims: [freq], units: Hz, required: false}
