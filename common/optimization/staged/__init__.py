"""An interior-point solver for plans over time, whose work is linear in the horizon.

An exact hold couples every state to every other, and a general sparse solver then spends its time
on fill. Here each step is one dense block of a Riccati recursion (Rao, Wright and Rawlings, 1998).
"""
