"""The mathematics: arrays in, adjusted p-values or intervals out."""
