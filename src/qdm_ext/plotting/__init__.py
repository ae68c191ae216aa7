"""The look of figures, maps, and the figures of trained objects.

matplotlib is slow to import. Of these modules, only `trained` may be imported before a figure is asked for.
"""
