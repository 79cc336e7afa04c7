"""The Newton system of a network's plan, of which each shard keeps its own part.

Under linear laws all that is left to choose is the plan z, with its least level l:

    minimize    cost z + z Q z / 2 - reward l + the penalties on the soft rows
    subject to  E z = target                     (the dynamics, with their couplings)
                G z - weight l >= floor          (soft rows: limits and predicates)

A row of G is within one step of one subsystem, so the barrier's Hessian H is block diagonal. What
remains of Newton's system is `E inverse(H) E'`, which conjugate gradients solve. A subsystem's own
rows of that matrix are banded in time, and their Cholesky factor is the preconditioner. So memory
and work are linear in subsystems times steps. Rows that span shards are *totals*. They and the
level belong to the *hub*, which steers the parts.
"""
