"""From forms to residuals, blocks, norms and node masks. The only assembler."""
