"""From a model file, or the name of a bundled model, to a `Model`."""
