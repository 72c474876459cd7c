"""How runs compare: series over seeds, figures, and the HTML page."""
