description: Fibre photometry. The LEDs take turns, so a row is one cycle, stamped by its first frame.
builder: photometry
dims:
  time:
  channel: {description: One fibre under one LED.}
variables:
  signal: {description: A lost frame is NaN., dims: [time, channel], dtype: float}
coords:
  time: {dims: [time], units: s}
  fs: {description: Cycles per second., dims: [], min: 0, required: false}
  fibre: {description: "The camera's region, or the detector.", dims: [channel]}
  led: {description: "The wavelength, or the output that drives it.", dims: [channel]}
  delay: {description: How long after its row's time a channel is read., dims: [channel], dtype: float, units: s}
  onset: {description: When a digital line rose., dims: [trial], units: s, required: false}
  duration: {description: How long it stayed high., dims: [trial], units: s, required: false}
  trial_type: {description: The line., dims: [trial], required: false}
