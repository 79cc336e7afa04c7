"""The network's side of the negotiation. Private: import `tubepact` instead."""
