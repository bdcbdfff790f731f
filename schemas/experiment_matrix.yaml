description: Arrays recorded against one clock, each with time as its first axis.
dims: [time]
coords:
  time:
    dims: [time]
    aliases: [t, times, time_s, timestamps]
square: as_declared
