from .simulate import simulated_clicks_session as simulated_clicks_session
from .simulate import simulated_session as simulated_session
from .strategies import datasets as datasets
