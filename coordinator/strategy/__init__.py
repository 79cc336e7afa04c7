"""What is tried when: the remedies, optimizing, and the diagnosis."""
