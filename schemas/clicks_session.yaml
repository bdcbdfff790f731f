description: A session of the clicks task. Within a trial, all times share one clock.
builder: clicks_session
dims:
  trial:
  click: {description: "A trial's clicks in order of time, padded with NaN."}
variables:
  click_time: {dims: [trial, click], dtype: float, units: s}
  click_side: {description: "0 is left, and 1 right.", dims: [trial, click], allowed: [0, 1]}
  time_from_clicks_on: {dims: [trial, click], dtype: float, units: s}
  spike_counts: {dims: [trial, spike_bin, unit], min: 0, required: false}
  decision_variable: {dims: [trial, time_bin], dtype: number, required: false}
coords:
  original_trial_num: {description: "The position in the file, from 0.", dims: [trial], dtype: int}
  choice: {description: "0 is left, and 1 right.", dims: [trial], allowed: [0, 1]}
  rewarded: {dims: [trial], allowed: [0, 1]}
  violated: {dims: [trial], allowed: [0, 1]}
  never_cpoked: {description: The trial was never started., dims: [trial], allowed: [0, 1]}
  cpoke_in: {dims: [trial], dtype: float, units: s}
  cpoke_out: {dims: [trial], dtype: float, units: s}
  clicks_on: {dims: [trial], dtype: float, units: s}
  first_click: {dims: [trial], dtype: float, units: s}
  last_click: {dims: [trial], dtype: float, units: s}
  n_left_clicks: {dims: [trial], dtype: int}
  n_right_clicks: {dims: [trial], dtype: int}
