"""QR of rows that are banded, but for a few dense rows `D` and a border of dense columns.

    [ band      border ]           [ U   E ]
    [ D         border ]  =  Q  @  [ 0   S ],       U[i, j] = W[i, j] + F[i] @ D[:, j]  for j > i,
    [ diagonal         ]

where `W` is banded (Olver and Townsend 2013). One sweep over blocks of columns makes the band a
triangle. A second reflects `D` into that, and keeps each row's part beyond the band as a
combination `F[i]` of the rows of `D`. What both leave in the border gives `S`.

`F` is a part of `Q`, so each column is perturbed only by roundings of its own norm, as in a dense
QR. Woodbury's formula has no such bound where the band alone is nearly singular.
"""

from uniclass_jax.solvers._banded._factor import BandedFactor, banded_qr
from uniclass_jax.solvers._banded._plan import Plan, plan_for

__all__ = ["BandedFactor", "Plan", "banded_qr", "plan_for"]
