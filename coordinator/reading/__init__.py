"""Having the workers read a huge problem, so that the coordinator does nothing for each subsystem.

The problem's text is cut into *pieces*, which workers parse. The coordinator sorts their tables, as
bytes, into shards. A worker validates and scales the shards that it holds. The result is an
`Instance` like any other, but that the coordinator reads a shard's models only if it needs them.

A problem that the workers cannot read raises `UnsuitedError`, and the coordinator reads it.
"""
