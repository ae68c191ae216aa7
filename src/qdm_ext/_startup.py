"""Import xsdba with the garbage collector paused. It finds nothing there, and takes a quarter of the time."""

import gc

_was_collecting = gc.isenabled()
gc.disable()
try:
    import xsdba
finally:
    if _was_collecting:
        gc.enable()

__all__ = ["xsdba"]
