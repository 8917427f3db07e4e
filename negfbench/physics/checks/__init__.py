"""The physics that kernels and propagators must obey. `negfbench check`, pytest and admission all run these."""
