"""All steps and cases as one problem. Each is a column, and a stationary problem has one."""
