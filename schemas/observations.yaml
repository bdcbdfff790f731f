description: What a latent model is fitted to. Masked cells are zero, never NaN.
dims: [trial, time, feature]
variables:
  y: {dims: [trial, time, feature], dtype: number, nullable: false}
coords:
  valid_y:
    description: True where a bin was observed. It has the dim feature only where features differ.
    dims: [trial, time, "..."]
    dtype: bool
    default: true
square: as_declared
