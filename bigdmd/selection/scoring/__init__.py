"""The folds, each candidate's model without each of them, its errors there, and the rule that picks one."""
