"""The native engine: one particle's mutation as C++, inside a loop over the whole series.

A step is traced on a few particles (:mod:`.tracer`). What depends on a particle is lowered to
scalars (:mod:`.cells`, :mod:`.elementwise`, :mod:`.rules`) and written out (:mod:`.graph`). All
else is left to torch (:mod:`.shared`). The loop and the samplers are in ``cpp``.
"""
