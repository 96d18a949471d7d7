"""Keeps the ranks in agreement.

Every decision rests on numbers that all ranks share, and an error on one rank is raised on all.
`collective` has the reductions, such as the inner product x·y = Σ_ranks x_owned·y_owned, and
`together`. `agreement` compares arguments, `lifeline` ends a job in which one rank alone has
failed, `communicators` shares out MPI's limited stock, `routing` moves records between
distributions, and `groups` joins the groups of ranks of an ensemble.
"""
