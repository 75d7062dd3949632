"""Pictures of the library's values. Each function returns a matplotlib `Figure`, and neither shows
nor saves it. Matplotlib is optional, and is imported only to draw.
"""

import lazy_loader

# The names stand in __init__.pyi, so that one picture does not import the fits of the others.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
