"""Layer 2: joins states, controls and residuals into the reduced problem R(u), G(u)."""
