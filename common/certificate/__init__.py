"""The certificate and its checker. Plain arithmetic: no solver, no program."""
