"""Spreads the experiments of one problem over groups of ranks.

Each group compiles a reduced problem J_k(u) of its own, and the ensemble minimises J = Σ J_k. The
terms that hold no state count in the first group alone. A product with the gradient or the Hessian
broadcasts its argument, lets each group run its sweeps, and sums the results.

`objective` and `derivatives` wrap the group's problem, so that the optimiser and the analyses see
one problem on all ranks. `constraints` shows each group the constraints of the others, and
`agreement` refuses groups that do not fit together.
"""
