"""Where agents live: in this process, in worker processes, or in Ray actors."""
