from .algebra import difference as difference
from .algebra import intersection as intersection
from .algebra import union as union
from .finding import observed as observed
from .finding import where as where
