"""Problem files. `ocp list` shows them, and `ocp solve NAME` solves one."""
