"""The origin and the scale of every signal, in which all programs are written."""
