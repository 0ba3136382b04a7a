"""After the optimum: sensitivities, error bars and the reduced cost."""
