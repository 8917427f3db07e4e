"""Users' own systems: FCIDUMP, PySCF, arrays and case files."""
