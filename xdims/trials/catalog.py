"""Pickled catalogs of release 0.1 name their class by this module."""

from xdims.events.catalog import EventCatalog as EventCatalog
