"""Tables, figures and pages. matplotlib is imported only when a figure is drawn."""
