description: Sorted spikes from Kilosort and Phy, CellExplorer or NWB. Every unit stays, noise too.
builder: sorted_spikes
dims:
  unit:
coords:
  unit:
    description: The cluster id. Where ids repeat, units are numbered from 0 and the id is a column.
    dims: [unit]
    unique: true
    required: false
  spike_times: {description: Ragged., dims: [unit], dtype: float, units: s}
  spike_amplitudes:
    description: Ragged, with one value for each spike, on the sorter's own scale.
    dims: [unit]
    dtype: number
    required: false
  waveform_mean:
    description: On waveform_sample, and on waveform_channel where there are several channels.
    dims: [unit, "..."]
    dtype: number
    required: false
