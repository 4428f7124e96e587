"""The step that the linear model asks for, within a radius: one file for each way to find it."""
