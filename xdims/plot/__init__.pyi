from .models import clicks_trial as clicks_trial
from .models import latents as latents
from .overviews import overview as overview
from .signals import grid_map as grid_map
from .signals import spectrogram as spectrogram
from .signals import traces as traces
from .trials import psth as psth
from .trials import raster as raster
