"""Steps for a few parameters, whose Jacobian is formed once an iterate."""
