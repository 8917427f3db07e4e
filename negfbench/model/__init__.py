"""The physics: interactions, systems, Hartree-Fock and the second-Born formula."""
