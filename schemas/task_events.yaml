description: >-
  A state machine's trials, on the device's clock. Each state is a column of its first entries,
  with every (entry, exit) in ragged <state>_visits. Each event is ragged, under its name.
builder: task_events
dims: [trial]
coords:
  start_time: {dims: [trial], dtype: float, units: s}
  stop_time: {dims: [trial], dtype: float, units: s}
