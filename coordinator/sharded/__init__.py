"""A large network's first certificate, with no work for the coordinator on any one subsystem.

The problem's text is cut into *pieces*, which workers parse. The coordinator sorts their tables, as
bytes, into *shards*: regions of the graph that depend on the problem alone. A worker validates,
scales, negotiates, certifies and encodes the shards that it holds. The coordinator keeps the flat
arrays that they share, and runs the projected subgradient descent on them.

Whatever needs the whole network in one place raises `UnsuitedError`, and the run starts again as
a small network's does.
"""
