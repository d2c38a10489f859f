from .atlases import atlas as atlas
from .cobwebs import cobweb as cobweb
from .edges import tongues as tongues
from .staircases import staircase as staircase
from .traces import voltage as voltage
