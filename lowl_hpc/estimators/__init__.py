"""Power spectrum estimators: QML and pseudo-C_l."""
