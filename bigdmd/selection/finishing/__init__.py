"""From the chosen candidate to a model, with its report and its warnings."""
