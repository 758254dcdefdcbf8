"""The diagnostics that econometric papers report, for the result of any sampling run."""
