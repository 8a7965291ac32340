"""The statistical model, which `docs/method.md` writes out: for the fit and for new rows alike."""
