"""Train and prove a reach-while-avoid certificate for spacecraft docking (Mandal et al., 2024)."""
