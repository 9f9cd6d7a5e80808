"""The error that the command line shows as one line."""


class RecipeError(Exception):
    """A mistake in the configuration or the data, which the user can put right."""
