"""Having the agents design their linear laws."""
