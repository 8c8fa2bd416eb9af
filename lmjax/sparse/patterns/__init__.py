"""Large plain problems whose Jacobian is mostly zeros."""
