description: The traces of regions of interest, from suite2p, CaImAn or NWB. Padding is NaN.
builder: imaging
dims: [time, roi]
variables:
  signal: {description: "The measured trace. For CaImAn, C + YrA.", dims: [time, roi], dtype: number}
  neuropil: {description: It is not taken off signal., dims: [time, roi], dtype: number, required: false}
  denoised: {dims: [time, roi], dtype: number, required: false}
  deconvolved: {dims: [time, roi], dtype: number, required: false}
coords:
  time: {dims: [time], units: s}
  fs: {dims: [], min: 0, required: false}
  is_cell: {description: True unless it was rejected., dims: [roi], dtype: bool, default: true}
  image_mask: {description: "Each pixel's weight. A volume has z too.", dims: [roi, "y", x, "..."], required: false}
