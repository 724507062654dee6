"""The reduced model: its terms, simulation, saving and export."""
