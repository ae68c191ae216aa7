"""Numerical work on plain arrays, with numpy and numba. Nothing here knows xarray or units.

Start with `sweep`, which runs a method over a *block* (cells, time), and `samples`, which is what the method sees.
Missing values are NaN, and a time step of -1 is padding.

The inner loops have some habits that look odd, and are there for speed:

- ``x == x`` tests that x is not NaN, and ``x - x == 0`` that it is finite. Both vectorise.
- ``a if condition else b`` of two ready values becomes one "select" instruction, and arithmetic on a condition needs no
  branch either. A branch on the weather cannot be predicted, and each wrong guess stalls the processor.
- An index is made `unsigned`, so that numba need not test whether it counts from the end.
- Counters are held to 32 bits, and constants to the type of the data, so that more of them fit in a vector.
"""
