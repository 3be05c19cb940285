"""Steps: pure functions of a quadratic model, which never call user code."""
