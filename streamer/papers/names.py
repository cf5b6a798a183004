"""The names in the catalogue, for the command line, which must not wait for scikit-learn."""

METHOD_NAMES = ("sulaiman-rf", "elm", "li-rf", "bp", "mlr", "svr", "eid-rf", "mlp", "cnn-lstm")
