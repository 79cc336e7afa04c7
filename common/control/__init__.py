"""The control law, which needs only numpy so that it can be exported as it is."""
