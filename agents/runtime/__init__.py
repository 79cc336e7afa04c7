"""Where agents live: a host, in a process or a Ray actor."""
