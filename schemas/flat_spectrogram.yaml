description: The spectrogram of each electrode.
builder: ecog
dims: [ch, time_win, freq]
variables:
  power: {dims: [ch, time_win, freq], dtype: number, required: false}
coords:
  freq: {dims: [freq], units: Hz, required: false}
