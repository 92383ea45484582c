"""The one exception and the one warning that bayesrv raises."""


class BayesrvError(ValueError):
    """Input that cannot be used. The message is one line and names the cause."""


class BayesrvWarning(UserWarning):
    """Input that was used only in part, or a result that needs the user's attention."""
