"""A primal-dual interior-point method for the standard form of `_program`.

Each term `f(u)`, with `u = A @ z + b`, has multipliers `y`, and its kinks and constraints have
slacks `s` with duals `d`. The method follows the central path

    c + sum of A.T @ y = 0                                  (stationarity)
    u = -s,  y = d,  s * d = mu                             (for the inequalities `u <= 0`)

and its like for the other terms (`_rowwise`, `_groups`, `_conic`), as `mu` goes to 0. Newton's
equations for it are regularized as in the proximal method of multipliers, about the current iterate
(Friedlander and Orban 2012; Schwan et al. 2023). For inequalities they are

    rho * dz + A.T @ dy       = -(c + A.T @ y)
    A @ dz + ds - delta * dy  = -(u + s)
    d * ds + s * dy           = aim - s * d

Eliminating `ds` and `dy` leaves the normal equations, of the size of the point:

    (rho + A.T @ W @ A) @ dz = -(c + A.T @ (y + dy0)),      W = 1 / (s / d + delta),
    dy = W * (A @ dz) + dy0,                                dy0 = W * (u + aim / d).

Their matrix is factored by Cholesky's method, or where that would lose too many digits by QR of the
rows `sqrt(W) * A`. Mehrotra's predictor (1992) has `aim = 0`. His corrector has
`aim = sigma * mu - ds * dy`, where `sigma` is the cube of the share of `mu` that the predictor
leaves.

| stage | file |
|---|---|
| equilibration and the starting point | `_scaling` |
| the Newton system | `_newton` |
| the step | `_step` |
| the loop, which ends when `_certificate` agrees | `_iterate` |
| the status | `_solve` |
| the nearest of a set of minimizers | `_face` |
| derivatives | `_sensitivity` |
"""

from uniclass_jax.solvers._interior._nearest import Minimizers, structured_minimizers

__all__ = ["Minimizers", "structured_minimizers"]
