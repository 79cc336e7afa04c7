"""The problem as the coordinator holds it: graph, scales, parameters, regions."""
