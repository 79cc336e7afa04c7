"""Problems from other tools' models."""
