"""One subject a file. Every module here whose name has no leading underscore is run."""
