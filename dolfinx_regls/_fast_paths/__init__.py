"""Wrappers that save time or solves and change no answer. Each has a switch in `_switches.py`.

The tangent of states y with F(y, u) = 0 is δy = -A⁻¹ ∂F/∂u δu, with A = ∂F/∂y. Each fast path takes
the place of one part of that, or of F itself, where the problem has the structure for it:

    shared_matrices  steady experiments with equal A are one `Block`, with one factorisation
    affine           F = F(0) + Σ ∂F/∂x x comes from matrices, without a pass over the mesh
    cell_tensor      ∂F/∂u = T y for many sources or steps comes from one tensor T; a `Coupling`
    reciprocity      readings C δy = -Λᵀ ∂F/∂u δu come from stored adjoint fields Λ; a `Block`
    dense_jacobian   that Jacobian is multiplied out, if the data are few

`steps.py` gives a transient equation its affine F and its tensor. For reciprocity, `sources.py`
finds the independent sources with their tensor, and `receivers.py` the distinct rows of C.
`adjoint_fields.py` solves for Λ.
"""
