"""The Newton system: its Krylov method, its preconditioner and its dense border."""
